"""Bring requests to the front of vLLM's waiting queue, through its public methods alone.

Replacing the queue would lose the tally that newer releases keep inside it.
"""

import itertools
from typing import Any


class Front:
    def __init__(self, waiting: Any, by_priority: bool) -> None:
        self._waiting, self._by_priority = waiting, by_priority
        self._arrivals: dict[Any, float] = {}

    def set(self, requests: list[Any]) -> None:
        if requests == list(itertools.islice(self._waiting, len(requests))):
            return
        for place, request in enumerate(reversed(requests), 1):
            if not self._take(request):
                continue
            if self._by_priority:
                # That queue is a heap on (priority, arrival). An early arrival, lent for one step,
                # leads its own priority and no other.
                self._arrivals[request] = request.arrival_time
                request.arrival_time = float(-place)
            self._waiting.prepend_request(request)

    def release(self) -> None:
        """Give back the true arrival times."""
        while self._arrivals:
            request, arrival = self._arrivals.popitem()
            queued = request.status.name != "RUNNING" and self._take(request)
            request.arrival_time = arrival
            if queued:
                self._waiting.add_request(request)

    def _take(self, request: Any) -> bool:
        try:
            self._waiting.remove_request(request)
        except ValueError:  # it is in another of vLLM's queues
            return False
        return True
