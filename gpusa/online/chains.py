"""The state of the annealing chains, their moves, and the candidates that they stand for."""

from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels import engine as col
from gpusa_kernels.cpu.online import books
from gpusa_kernels.engine import HOPEFUL, RELEGATED, Candidates, Engine, Rule

from gpusa.checks import Array
from gpusa.online import parameters

ORDER_MOVES = 0.12  # share of moves that change the order, while there is one to change
FRONT = 8  # places; a plan is followed so briefly that swaps further back come to nothing
COORDINATES = 2.5  # of the rule's point, that a move changes on average
SPREAD = 0.15  # of such a change. Its tails are heavy, since a parameter may idle over a wide range


class Chains(NamedTuple):
    """C chains over M prompts. An order is kept relative to the one that the chain's own rule
    gives, so a move of the rule reorders the prompts too."""

    points: Array  # [C, len(Rule)]
    ranks: Array  # [C, M] for each place, the rank under the rule of the hopeful prompt there
    relegated: Array  # [C, M] bool

    def take(self, chains: Array) -> "Chains":
        return Chains(*(part[chains] for part in self))

    def accept(self, moved: "Chains", where: Array) -> None:
        for part, new in zip(self, moved, strict=True):
            part[where] = new[where]


class Present:
    """The requests that a plan is about: some prompts, then the streams."""

    def __init__(self, prompts: Array, streams: Array, engine: Engine) -> None:
        self.table, self._engine = np.concatenate((prompts, streams)), engine
        standing = prompts[:, col.STANDING]
        self._movable = (standing >= HOPEFUL) & (prompts[:, col.GENERATED] == 0)
        self._relegated = standing == RELEGATED
        allowed = prompts[:, [col.SLO_TTFT, col.SLO_E2E]].min(1)
        self._alive = np.flatnonzero(self._movable & (prompts[:, col.ARRIVED] + allowed > 0))

    def start(self, points: Array) -> Chains:
        """Each in its rule's order, with the prompts relegated that are so now."""
        ranks, tiles = np.arange(len(self._movable)), (len(points), 1)
        return Chains(points.copy(), np.tile(ranks, tiles), np.tile(self._relegated, tiles))

    def disorder(self, chains: Chains) -> Array:
        """[C]: about how many moves of the order lie between each chain and its start."""
        swapped = (chains.ranks != np.arange(len(self._movable))).sum(1) / 2
        return swapped + (chains.relegated != self._relegated).sum(1)

    def move(self, chains: Chains, rng: np.random.Generator) -> Chains:
        """In each chain: swap two prompts, relegate or revive one, or change the rule."""
        moved, size = chains.take(np.arange(len(chains.points))), len(parameters.START)
        for point, ranks, relegated in zip(*moved, strict=True):
            front, kind = min(int((self._movable & ~relegated).sum()), FRONT), rng.random()
            if kind < ORDER_MOVES / 2 and front > 1:
                pair = rng.choice(front, 2, replace=False)
                ranks[pair] = ranks[pair[::-1]]
            elif kind < ORDER_MOVES and len(self._alive) > 1:
                relegated[rng.choice(self._alive)] ^= True
            else:
                changed = rng.random(size) < (COORDINATES - 1) / size
                changed[rng.integers(size)] = True
                point[:] = np.clip(point + changed * SPREAD * rng.standard_t(2, size), 0, 1)
        return moved

    def candidates(self, chains: Chains) -> Candidates:
        rules = parameters.values(chains.points, self._engine)
        placed = np.empty((2, len(rules), len(self.table)))
        for k, rule in enumerate(rules.tolist()):
            placed[:, k] = self._place(Rule(*rule), chains.ranks[k], chains.relegated[k])[0].T
        return Candidates(*map(torch.from_numpy, (rules, *placed)))

    def order(self, chains: Chains) -> tuple[Array, Array]:
        """The first chain's (order of the prompts that it may move, whether each is relegated)."""
        point, ranks, relegated = (part[0] for part in chains)
        hopeful = self._place(parameters.rule_at(point, self._engine), ranks, relegated)[1]
        order = np.concatenate((hopeful, np.flatnonzero(self._movable & relegated)))
        return order, relegated[order]

    def _place(self, rule: Rule, ranks: Array, relegated: Array) -> tuple[Array, Array]:
        """(standing and key of each request, the hopeful prompts in order)."""
        table, movable = self.table.copy(), np.flatnonzero(self._movable)
        table[movable, col.STANDING] = np.where(relegated[movable], RELEGATED, HOPEFUL)
        books.set_keys(table, self._engine, rule)
        by_rule = movable[~relegated[movable]]
        by_rule = by_rule[table[by_rule, col.KEY].argsort(kind="stable")]
        order = by_rule[ranks[ranks < len(by_rule)]]
        table[order, col.KEY] = table[by_rule, col.KEY]
        return table[:, [col.STANDING, col.KEY]], order
