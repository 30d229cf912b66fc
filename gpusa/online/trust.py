"""What keeps a client from jumping the queue with false hints of its output lengths."""

from collections.abc import Iterable

from gpusa.online.sequence import SeqState

WRONG_BY = 2.0, 8  # a hint is wrong once the output is past this many times it, plus these tokens
DOUBT_STEP, DOUBT_LIMIT = 0.15, 0.3  # three wrong hints in a row lose trust, and a third in all
MOST_SOURCES = 4096  # whose doubt is remembered; the longest unheard of is forgotten first

Source = tuple[str, str]  # (tenant, class)


class Trust:
    """In the output lengths that clients hint at. Only a hint that is too low gains a client
    anything, so only that is held against it. Hints go on being checked while they are ignored."""

    def __init__(self) -> None:
        self._doubt: dict[Source, float] = {}
        self._claims: dict[SeqState, float] = {}  # those not yet proved right or wrong

    def believes(self, seq: SeqState) -> bool:
        """Whether an arrival has a hint to go by. One that `max_tokens` enforces is no claim."""
        if seq.hint is None or seq.hint >= seq.max_tokens:
            return seq.hint is not None
        self._claims[seq] = seq.hint
        return self._doubt.get(_source(seq), 0.0) < DOUBT_LIMIT

    def update(self, seqs: Iterable[SeqState]) -> list[SeqState]:
        """Judge these by the tokens made so far. Returns the requests whose hints must go."""
        doubted = []
        for seq in seqs if self._claims else ():
            if self._is_wrong(seq) and self._judge(seq, wrong=True):
                doubted += [t for t in self._claims if _source(t) == _source(seq)]
        return doubted

    def remove(self, seq: SeqState, completed: bool) -> None:
        if completed and seq in self._claims:
            self._judge(seq, self._is_wrong(seq))
        self._claims.pop(seq, None)

    def _is_wrong(self, seq: SeqState) -> bool:
        claim = self._claims.get(seq)
        return claim is not None and seq.generated > WRONG_BY[0] * claim + WRONG_BY[1]

    def _judge(self, seq: SeqState, wrong: bool) -> bool:
        """Whether this is what loses its source the trust."""
        del self._claims[seq]
        before = self._doubt.pop(_source(seq), 0.0)
        after = self._doubt[_source(seq)] = before + DOUBT_STEP * (wrong - before)
        if len(self._doubt) > MOST_SOURCES:
            del self._doubt[next(iter(self._doubt))]
        return before < DOUBT_LIMIT <= after


def _source(seq: SeqState) -> Source:
    return seq.tenant, seq.task_class
