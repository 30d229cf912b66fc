"""An order played step by step on an engine that behaves as vLLM does.

Prompts are chunked within the token budget, idle prefixes stay cached until their memory is needed,
and the newest request is preempted when memory runs out. Unlike `engine.loop` it follows no rule,
so it keeps only sums, and takes all the steps between two events at once.
"""

import heapq
from typing import NamedTuple

import numpy as np

from gpusa_kernels.engine.costs import Engine, Step, decode_ms, step_ms
from gpusa_kernels.jit import Array, allocating, compiled, inlined, signed

# Columns of the result. A request that was preempted keeps its first admission and first token.
ADMITTED_MS, FIRST_TOKEN_MS, ENDED_MS, FIRST_TOKEN_STEP, ENDED_STEP = range(5)

NODE = np.dtype(
    [
        ("parent", "i8"),
        ("depth", "f8"),  # tokens, from the start of the prompt to its own end
        ("cached", "f8"),  # of its own tokens, while it is idle
        ("holders", "i8"),  # its children that are held, or for a leaf its request
        ("older", "i8"),  # the idle nodes form a ring through the root
        ("newer", "i8"),
    ]
)


class Requests(NamedTuple):
    """Each is [N] in tokens, with the requests in the order of their prompts."""

    inputs: Array
    outputs: Array
    common: Array  # with the request before
    cached: Array  # that need no prefill whenever it runs


@compiled
def prefix_tree(requests: Requests) -> Array:
    """[2 N + 1] of NODE. Request i ends in leaf i, and the root is last."""
    count = len(requests.inputs)
    nodes, root, branches = np.zeros(2 * count + 1, NODE), 2 * count, count
    for i in range(count):
        child, node = -1, i - 1 if i else root
        while node < count or nodes[node].depth > requests.common[i]:
            child, node = node, nodes[node].parent
        if nodes[node].depth < requests.common[i]:
            nodes[branches].parent, nodes[branches].depth = node, requests.common[i]
            nodes[child].parent, node, branches = branches, branches, branches + 1
        nodes[i].parent, nodes[i].depth = node, requests.inputs[i]
    nodes[root].holders, nodes[root].older, nodes[root].newer = 1, root, root
    return nodes


@inlined
def _tokens(nodes: Array, node: int) -> float:
    return nodes[node].depth - nodes[nodes[node].parent].depth


@inlined
def _look_up(nodes: Array, node: int) -> tuple[float, float]:
    """(The tokens of a prompt that others hold, and those that are cached but idle)."""
    idle = 0.0
    while not nodes[node].holders:
        idle, node = idle + nodes[node].cached, nodes[node].parent
    return nodes[node].depth, idle


@inlined
def _hold(nodes: Array, node: int) -> None:
    while not nodes[node].holders:
        if nodes[node].cached:
            _unlink(nodes, node)
        nodes[node].holders, node = 1, nodes[node].parent
    nodes[node].holders += 1


@inlined
def _release(nodes: Array, node: int, computed: float) -> tuple[float, float]:
    """(The tokens that come free, and how many of those stay cached)."""
    root, freed, kept = len(nodes) - 1, 0.0, 0.0
    while nodes[node].holders == 1:
        own, tokens = nodes[node], _tokens(nodes, node)
        own.holders, own.cached = 0, min(max(computed - own.depth + tokens, 0.0), tokens)
        if own.cached:
            own.older, own.newer = nodes[root].older, root
            nodes[own.older].newer = nodes[root].older = node
        freed, kept, node = freed + tokens, kept + own.cached, own.parent
    nodes[node].holders -= 1
    return freed, kept


@inlined
def _unlink(nodes: Array, node: int) -> None:
    own = nodes[node]
    nodes[own.older].newer, nodes[own.newer].older, own.cached = own.newer, own.older, 0.0


@inlined
def _evict(nodes: Array, tokens: float) -> float:
    """Drop up to so many idle tokens, the least recently used first. Returns how many."""
    root, left = len(nodes) - 1, max(tokens, 0.0)
    while left and nodes[root].newer != root:
        oldest = nodes[root].newer
        taken = min(nodes[oldest].cached, left)
        nodes[oldest].cached, left = nodes[oldest].cached - taken, left - taken
        if not nodes[oldest].cached:
            _unlink(nodes, oldest)
    return max(tokens, 0.0) - left


@compiled
def play_chains(
    first: int,
    stride: int,
    requests: Requests,
    tree: Array,
    engine: Engine,
    plans: Array,
    results: Array,
) -> None:
    """Fill `results` [C, N, 5], by request."""
    for row in range(first, len(plans), stride):
        _play(requests, tree.copy(), engine, plans[row].copy(), results[row])


@allocating
def _play(requests: Requests, nodes: Array, engine: Engine, queue: Array, result: Array) -> None:
    """`queue` has those admitted before `head`, in that order, and those that wait from there."""
    inputs, outputs, count = requests.inputs, requests.outputs, len(queue)
    pace, each = engine.tokens_per_step, 1 + engine.drafts
    made, since, last = np.zeros(count), np.zeros(count), np.full(count, -1.0)  # as of step `since`
    endings = [(np.inf, -1)]  # a heap of (last step, request); `last` tells which still hold
    head = residents = decodes = 0
    prefilling, computed = -1, 0.0  # the one request that is part way through its prompt
    now = step = held = idle = context = 0.0  # `held` and `context` are tokens, summed
    result[:] = -1.0

    while head < count or residents:
        preempted = False
        while held + decodes * each > engine.kv_tokens and residents > 1:
            newest = head - 1
            while result[queue[newest], ENDED_MS] >= 0:
                newest -= 1
            i, head, residents, preempted = queue[newest], head - 1, residents - 1, True
            queue[newest], queue[head] = queue[head], i
            if i != prefilling:
                made[i] += pace * (step - since[i])
                computed, last[i] = inputs[i], -1.0
                decodes, context = decodes - 1, context - inputs[i] - made[i]
            freed, kept = _release(nodes, i, computed)
            held, idle, prefilling = held - freed - made[i], idle + kept, -1

        decoding, decoded = float(decodes), context
        chunks = tokens = pairs = 0.0
        begun = head - (prefilling >= 0)
        while tokens + decoding * each <= engine.token_budget - 1:
            if prefilling < 0:
                if head == count or residents >= engine.slots or preempted:
                    break
                i = queue[head]
                shared, found = _look_up(nodes, i)
                needed = inputs[i] - shared + made[i]
                if residents and held + needed + (decodes + 1) * each > engine.kv_tokens:
                    break
                _hold(nodes, i)
                held, idle, head, residents = held + needed, idle - found, head + 1, residents + 1
                prefilling, computed = i, max(shared + found, requests.cached[i])
                computed = min(computed, inputs[i] + made[i] - 1)
                if result[i, ADMITTED_MS] < 0:
                    result[i, ADMITTED_MS] = now
            i, left = prefilling, inputs[prefilling] + made[prefilling] - computed
            chunk = min(left, engine.token_budget - tokens - decoding * each)
            pairs += chunk * (computed + chunk / 2)
            chunks, tokens, computed = chunks + 1, tokens + chunk, computed + chunk
            if chunk == left:
                made[i], since[i], prefilling = made[i] + 1, step + 1, -1
                last[i] = step + 1 + max(np.ceil((outputs[i] - made[i]) / pace), 0.0)
                heapq.heappush(endings, (last[i], signed(i)))
                decodes, context, held = decodes + 1, context + inputs[i] + made[i], held + 1

        steps, growth = 1.0, decoding * pace
        if chunks:
            shape = Step(chunks, tokens, decoding, decoded, pairs, decoding * engine.drafts, 0.0)
            now += step_ms(engine, shape)
        else:
            room = (engine.kv_tokens - held - decoding * each) // growth + 1
            steps = endings[0][0] - step
            steps = max(1.0 if preempted else min(steps, room if residents > 1 else steps), 1.0)
            now += steps * decode_ms(engine, decoding, decoded + growth * (steps - 1) / 2)
        step, context, held = step + steps, context + growth * steps, held + growth * steps
        idle -= _evict(nodes, held + idle - engine.kv_tokens)

        for i in queue[begun : head - (prefilling >= 0)]:
            if result[i, FIRST_TOKEN_MS] < 0:
                result[i, FIRST_TOKEN_MS], result[i, FIRST_TOKEN_STEP] = now, step
        while endings[0][0] <= step:
            i = heapq.heappop(endings)[1]
            if 0 <= last[i] <= step:
                grown, last[i] = made[i] + pace * (step - since[i]), -1.0
                freed, kept = _release(nodes, i, inputs[i])
                held, idle, context = held - freed - grown, idle + kept, context - inputs[i] - grown
                residents, decodes = residents - 1, decodes - 1
                result[i, ENDED_MS], result[i, ENDED_STEP] = now, step
