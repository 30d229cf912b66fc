"""Whether the work that a backend has is getting anywhere. Its `/health` does not tell."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field

STALLED_SECONDS = 5.0  # with no progress, beyond what the work may take, it gets no new requests
# No working engine is taken to be slower than this.
PREFILL_TOKEN_SECONDS, OUTPUT_TOKEN_SECONDS = 0.002, 0.5
LONGEST_OUTPUT = 8192  # tokens, of a request that sets no lower limit
SUSPECT_SECONDS = 1.0  # a request that came later than this into a stall did not cause it


@dataclass(eq=False)
class Work:
    """A request at a backend. `cut` is done when it is given up, and True if it may move."""

    prompt_tokens: float  # 0 once it has made a token
    unstreamed_tokens: float  # that it may make with nothing to show
    can_move: Callable[[], bool]
    cut: asyncio.Future[bool] = field(default_factory=asyncio.Future)
    sent: float = field(default_factory=time.monotonic)
    suspect: bool = False


class Watchdog:
    """Progress is a token or an answer of any request, or a change in the engine's own counters."""

    def __init__(self, token_budget: int) -> None:
        self.work: dict[Work, None] = {}  # the oldest first
        self._lookups: dict[Work, None] = {}  # which the front end answers alone
        self.stalled = False
        self.quiet_seconds = 0.0  # with work and no progress; a client that gives up resets nothing
        self._token_budget, self._reviewed = token_budget, time.monotonic()
        self._counters: list[bytes] = []

    def add(self, work: Work, for_engine: bool) -> None:
        work.suspect = self.quiet_seconds <= SUSPECT_SECONDS
        (self.work if for_engine else self._lookups)[work] = None

    def remove(self, work: Work) -> None:
        self.work.pop(work, None)
        self._lookups.pop(work, None)

    def progressed(self) -> None:
        self.quiet_seconds, self.stalled = 0.0, False

    def count(self, counters: list[bytes]) -> None:
        """The lines of the engine's metrics that change with each step."""
        if self._counters and counters and counters != self._counters:
            self.progressed()
        self._counters = counters

    def review(self, asleep: bool, patience_seconds: float) -> None:
        """Call this every second or so. Work is moved if it can be, and in the end is given up."""
        now, before = time.monotonic(), self._reviewed
        self._reviewed = now
        if not self.work:
            return
        oldest = next(iter(self.work))
        self.quiet_seconds += now - max(before, oldest.sent)
        # Counters show an answer that is not streamed, and as a rule each chunk of a prompt.
        longest = step = max(work.prompt_tokens for work in self.work) * PREFILL_TOKEN_SECONDS
        if self._counters:
            step = min(step, self._token_budget * PREFILL_TOKEN_SECONDS)
        else:
            output = min(oldest.unstreamed_tokens, LONGEST_OUTPUT)
            longest = step = step + output * OUTPUT_TOKEN_SECONDS
        self.stalled |= self.quiet_seconds > min(STALLED_SECONDS, patience_seconds) + step
        for work in [work for work in self.work if not work.cut.done()]:
            waited = min(self.quiet_seconds, now - work.sent)
            # A request that may have hung this engine is not let hang the others.
            moves = asleep or (self.stalled and waited > STALLED_SECONDS and not work.suspect)
            if moves and work.can_move():
                work.cut.set_result(True)
            elif waited > patience_seconds + longest:
                work.cut.set_result(False)

    def give_up(self) -> None:
        for work in [work for work in self.work | self._lookups if not work.cut.done()]:
            work.cut.set_result(False)
