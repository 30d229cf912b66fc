"""What keeps one client from taking a server by what it claims."""

from collections.abc import Iterable

from gpusa.online.options import Options
from gpusa.online.ticket import Ticket

WRONG_BY = 2.0, 8  # a hint is wrong once the output is past this many times it, plus these tokens
DOUBT_STEP, DOUBT_LIMIT = 0.15, 0.3  # three wrong hints in a row lose trust, and a third in all
MOST_SOURCES = 4096  # whose doubt is remembered; the longest unheard of is forgotten first

Source = tuple[str, str]  # (tenant, class)


class Trust:
    """In the output lengths that clients hint at. Only a hint that is too low gains a client
    anything, so only that is held against it. Hints go on being checked while they are ignored."""

    def __init__(self) -> None:
        self._doubt: dict[Source, float] = {}
        self._claims: dict[Ticket, float] = {}  # those not yet proved right or wrong

    def believes(self, ticket: Ticket) -> bool:
        """Whether an arrival has a hint to go by. One that `max_tokens` enforces is no claim."""
        if ticket.hint is None or ticket.hint >= ticket.max_tokens:
            return ticket.hint is not None
        self._claims[ticket] = ticket.hint
        return self._doubt.get(_source(ticket), 0.0) < DOUBT_LIMIT

    def update(self, tickets: Iterable[Ticket]) -> list[Ticket]:
        """Judge these by the tokens made so far. Returns the requests whose hints must go."""
        doubted = []
        for ticket in tickets if self._claims else ():
            if self._is_wrong(ticket) and self._judge(ticket, wrong=True):
                doubted += [t for t in self._claims if _source(t) == _source(ticket)]
        return doubted

    def remove(self, ticket: Ticket, completed: bool) -> None:
        if completed and ticket in self._claims:
            self._judge(ticket, self._is_wrong(ticket))
        self._claims.pop(ticket, None)

    def _is_wrong(self, ticket: Ticket) -> bool:
        claim = self._claims.get(ticket)
        return claim is not None and ticket.generated > WRONG_BY[0] * claim + WRONG_BY[1]

    def _judge(self, ticket: Ticket, wrong: bool) -> bool:
        """Whether this is what loses its source the trust."""
        del self._claims[ticket]
        before = self._doubt.pop(_source(ticket), 0.0)
        after = self._doubt[_source(ticket)] = before + DOUBT_STEP * (wrong - before)
        if len(self._doubt) > MOST_SOURCES:
            del self._doubt[next(iter(self._doubt))]
        return before < DOUBT_LIMIT <= after


def _source(ticket: Ticket) -> Source:
    return ticket.tenant, ticket.task_class


class Shares:
    """Each tenant that has a request waiting is owed a share of the tokens admitted meanwhile.
    When that comes to the size of its oldest request, the request goes next."""

    def __init__(self, options: Options) -> None:
        self._default, self._named = options.tenant_share, options.tenant_shares
        self._waiting: dict[str, dict[Ticket, float]] = {}  # each request's tokens, by tenant
        self._credit: dict[str, float] = {}
        self._owed: dict[Ticket, None] = {}

    def add(self, ticket: Ticket, tokens: float) -> None:
        self._waiting.setdefault(ticket.tenant, {})[ticket] = tokens

    def update(self, tickets: Iterable[Ticket]) -> None:
        for ticket in tickets if self._waiting else ():
            if ticket.resident and ticket in self._waiting.get(ticket.tenant, ()):
                self._admitted(ticket)

    def owed(self) -> list[Ticket]:
        """The requests that have become due since the last call."""
        owed, self._owed = self._owed, {}
        return list(owed)

    def remove(self, ticket: Ticket) -> None:
        self._owed.pop(ticket, None)
        queue = self._waiting.get(ticket.tenant, {})
        if queue.pop(ticket, None) is not None and not queue:
            del self._waiting[ticket.tenant]
            self._credit.pop(ticket.tenant, None)

    def _admitted(self, ticket: Ticket) -> None:
        tokens = self._waiting[ticket.tenant][ticket]
        self.remove(ticket)
        shares = {tenant: self._named.get(tenant, self._default) for tenant in self._waiting}
        scale = max(sum(shares.values()), 1)
        for tenant, queue in self._waiting.items():
            earned = (shares[tenant] / scale - (tenant == ticket.tenant)) * tokens
            credit = self._credit[tenant] = max(self._credit.get(tenant, 0.0) + earned, 0.0)
            oldest, size = next(iter(queue.items()))
            if credit >= size * (1 - shares[tenant] / scale):  # its own admission earns the rest
                self._owed[oldest] = None
