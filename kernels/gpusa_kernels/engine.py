"""A continuous-batching engine and its requests, in the form that every backend plays.

A *prompt* is a request with tokens left to prefill, and a *stream* is one that decodes. A request
is *resident* once it has a slot and its KV cache. Times are in ms.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


# Columns of a request table. FIRST_TOKEN and LAST_TOKEN have a meaning once GENERATED > 0.
ARRIVED, FIRST_TOKEN, LAST_TOKEN, SLO_E2E, SLO_TTFT, SLO_TPOT = range(6)
INPUT, LEFT, GENERATED, RESIDENT = range(6, 10)  # LEFT: tokens to prefill
SHARED = 10  # prompt tokens whose KV cache another request holds
SHORT, MEAN, LONG = range(11, 14)  # predicted output length: a low quantile, the mean, a high one
PRIORITY, STANDING, KEY = range(14, 17)  # prompts are served in the order of these three
COLUMNS = 17

# Standings. ADMITTED: in the hands of an engine that chunks its own way. URGENT: overdue or
# evicted, so that nobody may pass it. RELEGATED: given up, and served from what the rest leave.
ADMITTED, URGENT, HOPEFUL, RELEGATED = range(4)
STANDINGS = 4

NEVER = 1e15  # in place of infinity: a product with a token count stays finite in float32
FAR_MS = 60_000.0  # for ordering, a later deadline or none counts as this one
AGEING = 1e-4  # of two prompts that cost the same, the later one counts as the costlier
TIE = 1e-7  # and of two admitted at once, the earlier goes first
RECOVERY = 0.7  # share of its future slack that a stream is trusted to win back
MARGIN_TOKENS = 20.0  # a stream builds up its margin over this many, or each new one stops prefill
LEAST_SHARE = 0.1  # of the engine's time that prefill is assumed to get, however tight the TPOT
LEAST_CROWD = 1.5  # in fixed costs of a step: a TPOT tighter than this does not stop admissions
# A step's prefill is weighed against the end-to-end SLOs that it may cost. Output lengths are taken
# to be log-logistic with a shape of 2, whose tail is about as heavy as that of code completions.
MEDIAN_SHARE = 0.4  # of a request's LONG length
TRIAL_STEP = 2.0  # the risk is taken at steps of this many times their decoding
LEAST_PREFILL = 0.3  # times the rest of a step, that hopeful prompts may take whatever the risk
SHORTEST_MS = 0.01  # that such a step is taken to last, since a model need have no fixed cost
IDLE_CHUNK = 64.0  # tokens that a step with nothing else in it may always prefill
MAX_ROWS = 1024  # requests in one rollout on a GPU
MAX_STEPS = 4096  # decisions in one rollout; what is unfinished then counts as missed


class Engine(NamedTuple):
    """The first nine are the latency model's: `prefill`, `decode` and `attention`."""

    per_token: float
    per_chunk: float
    per_mean_chunk: float
    prefill_fixed: float
    per_context: float
    per_decode: float
    per_mean_context: float
    decode_fixed: float
    attention: float
    slots: float
    token_budget: float
    max_chunk: float  # of one prompt in one step
    kv_tokens: float
    max_pause_ms: float
    margin_ms: float  # kept in hand before every deadline, against error in the model
    admit_only: float  # 1 if the caller can only admit, and the engine chunks first come first


class Rule(NamedTuple):
    """The parameters of the step rule. Fields are floats, or tensors with one for each rollout."""

    cost_scale_ms: Any  # a prompt that costs this much is ordered as if it had twice the time
    decode_weight: Any  # of the decoding that a request will need, in its cost
    optimism: Any  # times the share of time that prefill is expected to get
    lead_ms: Any  # set aside for each output token before an end-to-end deadline
    borrow: Any  # share of its SHORT length whose slack a stream may spend in advance
    least_ms: Any  # of prefill in a step, even if streams fall behind
    most_ms: Any  # of prefill in a step
    gather_ms: Any  # a step with less prefill than this is not worth its fixed cost
    hold_ms: Any  # from its arrival, that a prompt may take to share that cost with others
    crowd_ms: Any  # no admission makes a step's decoding take longer
    reserve_ms: Any  # of the streams' slack, kept from relegated prompts
    reserve_share: Any  # of the slots and the KV cache, kept from relegated prompts
    headroom: Any  # KV tokens kept free for each resident to grow into
    pause_ms: Any  # with more prefill than this waiting, relegated streams pause
    e2e_share: Any  # of the time to an end-to-end deadline that orders, as outputs may be long
    e2e_tail: Any  # times its likely tokens left, that relegated prompts leave a stream time for
    e2e_price: Any  # SLOs that the time to prefill a waiting prompt is worth, were it alone


class Futures(NamedTuple):
    """S samples of what may come. The first M rows are the present requests, the same in each;
    the rest have yet to arrive, and are in order of arrival. The time now is 0.

    After the last arrival `Rule.least_ms` counts as 0, since the new streams that it would harm
    are missing, and it would seem free.
    """

    requests: Tensor  # [S, N, COLUMNS] float64
    outputs: Tensor  # [S, N] float64, the sampled output lengths
    engine: Engine


class Candidates(NamedTuple):
    """K plans. Requests yet to arrive get their keys from the rule."""

    rules: Tensor  # [K, len(Rule)] float64
    standing: Tensor  # [K, M] float64
    keys: Tensor  # [K, M] float64


# Columns of a rollout's result [K, S, RESULTS].
# LEFT_OVER is the most prompts that wait after the last arrival, and LEFT_OVER_MS the most prefill.
# PREFILLED_AT is the end of the last prefill.
MET, LATENCY, LEFT_OVER, LEFT_OVER_MS, PREFILLED_AT, STEPS = range(6)
RESULTS = 6
