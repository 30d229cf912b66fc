"""Parallel tempering: which chain runs at which temperature."""

import math

import torch
from torch import Tensor

SPAN = math.log(3.0)  # from the hottest rung to the coldest, in log temperature
PRIOR = 2.0  # rejections credited to every gap at the start, so early noise moves no rung far


class Ladder:
    """Ladders of `rungs` temperatures over the chains of P problems; all on the chains' device.

    Chains trade temperatures, not plans. Chains left over from whole ladders stay at mid height.
    """

    def __init__(self, like: Tensor, rungs: int, seed: int) -> None:
        """`like` is any [P, C] tensor of the device and type to use."""
        groups, self._chains = like.shape
        ladders = self._chains // rungs
        first = torch.arange(ladders * rungs, device=like.device)
        self.holder = first.view(ladders, rungs).repeat(groups, 1, 1)  # [P, L, rung] chain
        self.gaps = like.new_full((groups, 1, rungs - 1), SPAN / (rungs - 1))
        self._rejected = torch.full_like(self.gaps, PRIOR)
        self._tried = PRIOR * self.gaps
        self._random = torch.Generator(like.device).manual_seed(seed)
        self._turn = 0

    def heat(self) -> Tensor:
        """[P, C]: each chain's temperature, relative to the middle of the ladder."""
        heat = self.gaps.new_ones(len(self.gaps), self._chains)
        return heat.scatter_(-1, self.holder.flatten(1), self._levels().flatten(1))

    def exchange(self, energy: Tensor) -> None:
        """Offer even and odd neighbours a swap in turn. `energy` [P, C] is over temperature 1."""
        held = energy.gather(-1, self.holder.flatten(1)).view_as(self.holder)
        chance = (self._levels().reciprocal().diff() * held.diff()).clamp(max=0).exp()
        swap = torch.empty_like(chance).uniform_(generator=self._random) < chance
        parity, self._turn = self._turn % 2, self._turn + 1
        hot, cold = self.holder[..., parity:-1:2], self.holder[..., parity + 1 :: 2]
        step = (cold - hot) * swap[..., parity::2]
        hot += step
        cold -= step

        # Rejections per unit of gap show where the ladder is steep; equal shares even them out.
        self._rejected += 1 - chance.mean(1, keepdim=True)
        self._tried += self.gaps
        width = self._tried / self._rejected
        self.gaps = SPAN * width / width.sum(-1, keepdim=True)

    def _levels(self) -> Tensor:
        depth = torch.nn.functional.pad(self.gaps.cumsum(-1), (1, 0))
        return (SPAN / 2 - depth).exp().expand_as(self.holder)
