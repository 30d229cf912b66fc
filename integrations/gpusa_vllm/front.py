"""Bring requests to the front of vLLM's waiting queues.

They move within the queue's own deque or heap. None enters or leaves, so the tally that newer
releases keep stays right; and the public `remove_request` is avoided, since it compares every
request in Python and rebuilds the heap, which costs as much as a third of the whole step.
"""

import heapq
import itertools
import operator
from typing import Any

QUEUES = "waiting", "kv_holding_waiting", "async_kv_waiting"  # the last is new in 0.36


class Front:
    def __init__(self, scheduler: Any) -> None:
        self._by_priority = scheduler.scheduler_config.policy == "priority"
        queues = (getattr(scheduler, name) for name in QUEUES if hasattr(scheduler, name))
        self._queues = [getattr(queue, "_queue", queue) for queue in queues]
        self._arrivals: dict[Any, float] = {}

    def set(self, requests: list[Any]) -> None:
        """vLLM compares arrival times within a priority, and between its queues. So each request
        is lent an early one for this step, with which it leads its own priority and no other."""
        queues = [queue._heap if self._by_priority else queue for queue in self._queues if queue]
        queues.sort(key=len)
        for place, request in enumerate(reversed(requests), 1):
            self._arrivals[request], request.arrival_time = request.arrival_time, float(-place)
            for items in queues:
                if (at := _find(items, request, 2 * len(requests))) is not None:
                    self._lift(items, at)
                    break

    def release(self) -> None:
        """Give back the true arrival times."""
        lent, self._arrivals = self._arrivals, {}
        for request, arrival in lent.items():
            request.arrival_time = arrival
        if self._by_priority and any(request.status.name != "RUNNING" for request in lent):
            for queue in self._queues:
                heapq.heapify(queue._heap)

    def _lift(self, items: Any, at: int) -> None:
        request = items[at]
        if self._by_priority:
            while at and request < items[parent := (at - 1) // 2]:
                items[at], items[parent], at = items[parent], request, parent
        else:
            del items[at]
            items.appendleft(request)


def _find(items: Any, request: Any, near: int) -> int | None:
    """It is near the front if an earlier step put it there; else most likely a recent arrival."""
    for at, item in enumerate(itertools.islice(items, near)):
        if item is request:
            return at
    try:
        return len(items) - 1 - operator.indexOf(map(id, reversed(items)), id(request))
    except ValueError:
        return None
