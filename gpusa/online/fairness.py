"""The bound on waiting, for requests that a gateway holds for a backend's slots.

The step rule judges FCFS's wait by a latency model, which may be far off there. This measures it:
FCFS would have given each slot that came free to the oldest arrival that had none yet.
"""

from collections import deque

from gpusa_kernels.engine.bound import MEMORY_MS, PLANNED_SHARE, TIMES_FCFS


class Fairness:
    def __init__(self) -> None:
        self._arrivals_ms: deque[float] = deque()  # of those that FCFS would still hold
        self._fcfs_wait_ms = self._until_ms = 0.0  # its longest of late

    def joined(self, now_ms: float) -> None:
        self._arrivals_ms.append(now_ms)

    def left(self, now_ms: float, admitted: bool) -> None:
        wait_ms = now_ms - self._arrivals_ms.popleft()
        if admitted and (wait_ms > self._fcfs_wait_ms or now_ms > self._until_ms):
            self._fcfs_wait_ms, self._until_ms = wait_ms, now_ms + MEMORY_MS

    def overdue_ms(self, max_wait_ms: float) -> float:
        """After this wait they go oldest first, which may take one more of FCFS's waits."""
        return PLANNED_SHARE * max_wait_ms + (TIMES_FCFS - 1) * self._fcfs_wait_ms
