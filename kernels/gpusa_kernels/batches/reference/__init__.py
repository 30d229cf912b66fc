"""The algorithm in plain torch, on any device. The other backends are checked against it."""

from gpusa_kernels.batches.reference.moves import single_moves
from gpusa_kernels.batches.reference.pairs import resample_pairs
from gpusa_kernels.batches.reference.scoring import score

__all__ = ["resample_pairs", "score", "single_moves"]
