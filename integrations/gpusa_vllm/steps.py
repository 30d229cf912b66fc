"""The steps that the engine has been given and has not finished."""

from collections import deque
from typing import Any, NamedTuple

from gpusa.online import SeqState, Step, Timing


class Launch(NamedTuple):
    output: Any  # vLLM's SchedulerOutput
    at_ms: float
    step: Step
    first_tokens: list[SeqState]


class Steps:
    def __init__(self, timing: Timing) -> None:
        self._timing, self._ended_ms = timing, 0.0
        self._launches: deque[Launch] = deque(maxlen=64)

    def launched(self, launch: Launch) -> None:
        self._launches.append(launch)

    def free_at(self, now_ms: float) -> float:
        """When the next step can start. With async scheduling, it is chosen a step ahead."""
        end = self._ended_ms
        for launch in self._launches:
            end = max(end, launch.at_ms) + launch.step.ms(self._timing.model)
        return max(end, now_ms)

    def ended(self, output: Any, now_ms: float) -> None:
        if not any(launch.output is output for launch in self._launches):
            return
        while True:
            launch = self._launches.popleft()
            for seq in launch.first_tokens:
                seq.first_token_ms = now_ms
            if launch.output is output:
                break
        # With steps overlapping, one starts only when the one before it ends. Without, requests
        # that decode also wait through the engine's own work between the two.
        began = self._ended_ms if launch.step.decodes else max(launch.at_ms, self._ended_ms)
        if began:  # or else the hook has taken over in mid-traffic, and has seen no step end
            self._timing.observe(launch.step, now_ms - began)
        self._ended_ms = now_ms
