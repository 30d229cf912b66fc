"""A queue before one engine: what its requests cost, and how an order of them plays."""

from typing import NamedTuple

import numpy as np
from gpusa_kernels.engine.costs import Engine
from gpusa_kernels.sequence import play
from gpusa_kernels.sequence.problem import TINY
from gpusa_kernels.threads import spread

from gpusa.checks import Array
from gpusa.prefixes import Prefixes
from gpusa.queue import Columns

MOVES_A_PLAYED_REQUEST = 2
BASELINES = "fcfs", "sjf", "edf", "prefix"


class Played(NamedTuple):
    """Each is [C, N], by job."""

    admitted_ms: Array
    first_token_ms: Array
    ended_ms: Array
    first_token_step: Array
    ended_step: Array


class Backlog:
    """Job j is row `rows[j]` of the queue, so that jobs are in the order of their prompts."""

    def __init__(
        self, queue: Columns, prefixes: Prefixes, engine: Engine, cached: Array | None = None
    ) -> None:
        """`cached` [N] has the tokens of each row's prompt that the engine has already."""
        self.rows, self.queue, self.engine = prefixes.rows, queue.take(prefixes.rows), engine
        self.size, self.common = len(self.rows), prefixes.common
        self.inputs, self.outputs = self.queue.input_len.clip(1), self.queue.output_len.clip(1)
        self.cached = np.zeros(self.size) if cached is None else cached[self.rows]
        self._requests = play.Requests(self.inputs, self.outputs, self.common, self.cached)
        self.tree = play.prefix_tree(self._requests)

    def play(self, plans: Array) -> Played:
        """`plans` [C, N] list jobs."""
        results, moves = np.empty((*plans.shape, 5)), MOVES_A_PLAYED_REQUEST * self.size
        given = self._requests, self.tree, self.engine, np.ascontiguousarray(plans, np.int32)
        spread(play.play_chains, len(plans), moves, *given, results)
        return Played(*np.moveaxis(results, -1, 0))

    def met(self, played: Played) -> Array:
        queue, first, end = self.queue, played.first_token_ms, played.ended_ms
        steady = (end - first) / (self.outputs - 1).clip(1) <= queue.slo_tpot_ms
        prompt = queue.waited_ms + first <= queue.slo_ttft_ms
        return steady & prompt & (queue.waited_ms + end <= queue.slo_e2e_ms)

    def scores(self, played: Played) -> Array:
        """[C, 2]: the met requests and the total latency."""
        total = played.ended_ms.sum(-1) + self.queue.waited_ms.sum()
        return np.stack((self.met(played).sum(-1), total), -1)

    def prefill_ms(self, tokens: Array) -> Array:
        """Of a prompt's first tokens, with their share of the steps' own costs."""
        engine = self.engine
        steps = engine.prefill_fixed - engine.decode_fixed + engine.per_chunk
        each = engine.per_token + engine.per_mean_chunk + max(steps, 0) / engine.token_budget
        return (each + engine.attention * tokens / 2) * tokens

    def work_ms(self, shared: Array, decode_weight: float = 1.0) -> Array:
        """[N]: the time that each job takes from a full engine, if so many tokens of its prompt
        are in memory for another request."""
        engine, context = self.engine, self.inputs + self.outputs / 2
        steps = decode_weight * self.outputs / engine.tokens_per_step
        share = np.maximum((context - shared) / engine.kv_tokens, 1 / engine.slots)
        own = engine.per_decode + engine.per_token * engine.drafts + engine.per_context * context
        # A step's fixed cost is shared by what runs out first: memory, slots or the token budget.
        fixed = engine.decode_fixed + engine.per_mean_context * context.mean()
        filled = (self.inputs - shared) / engine.token_budget
        prefill = self.prefill_ms(self.inputs) - self.prefill_ms(shared) + engine.per_chunk
        by_budget = filled.sum() > (steps * share).sum()
        return (prefill + steps * own + fixed * (filled if by_budget else steps * share)).clip(TINY)

    def baseline(self, rule: str) -> Array:
        """[N]: the jobs by one of BASELINES."""
        queue = self.queue
        keys = {
            "fcfs": lambda: -queue.waited_ms,
            "sjf": lambda: self.work_ms(self.cached),
            "edf": lambda: np.minimum(queue.slo_e2e_ms, queue.slo_ttft_ms) - queue.waited_ms,
            "prefix": lambda: np.arange(self.size),
        }
        return np.lexsort((self.rows, keys[rule]()))
