"""Bring requests to the front of vLLM's waiting queue.

They move within the queue's own deque or heap. None enters or leaves, so the tally that newer
releases keep stays right; and the public `remove_request` is avoided, since it compares every
request in Python and rebuilds the heap, which costs as much as a third of the whole step.
"""

import heapq
import itertools
import operator
from typing import Any


class Front:
    def __init__(self, waiting: Any, by_priority: bool) -> None:
        self._queue, self._by_priority = getattr(waiting, "_queue", waiting), by_priority
        self._arrivals: dict[Any, float] = {}

    def set(self, requests: list[Any]) -> None:
        """A request that is in another of vLLM's queues stays there."""
        items = self._queue._heap if self._by_priority else self._queue
        for place, request in enumerate(reversed(requests), 1):
            if (at := _find(items, request, 2 * len(requests))) is None:
                continue
            if self._by_priority:
                # That queue is a heap on (priority, arrival). An early arrival, lent for one step,
                # leads its own priority and no other.
                self._arrivals[request] = request.arrival_time
                request.arrival_time = float(-place)
                while at and request < items[parent := (at - 1) // 2]:
                    items[at], items[parent], at = items[parent], request, parent
            else:
                del items[at]
                items.appendleft(request)

    def release(self) -> None:
        """Give back the true arrival times."""
        lent, self._arrivals = self._arrivals, {}
        for request, arrival in lent.items():
            request.arrival_time = arrival
        if any(request.status.name != "RUNNING" for request in lent):
            heapq.heapify(self._queue._heap)


def _find(items: Any, request: Any, near: int) -> int | None:
    """It is near the front if an earlier step put it there; else most likely a recent arrival."""
    for at, item in enumerate(itertools.islice(items, near)):
        if item is request:
            return at
    try:
        return len(items) - 1 - operator.indexOf(map(id, reversed(items)), id(request))
    except ValueError:
        return None
