"""How chains of seats fit a device: the size of their crews, and the time of a round."""

import torch

from gpusa_kernels.triton import exchanges, launches, pairs

Block = pairs.Block | exchanges.Block

# These are estimates from instruction counts. They only size a search, and a deadline is kept by
# measured speed.
CROWDING = 0.5  # of the programs that fit, which a default search runs
USUAL_ROUND_SECONDS = 1.5e-5  # until one has been timed


def block_for(max_batch: int) -> pairs.Block:
    return next(block for block in pairs.BLOCKS if block.jobs >= 2 * max_batch)


def share(block: Block, batches: int, chains: int, processors: int) -> tuple[int, float]:
    """(programs in a crew, a round's time in those of a lone part)."""
    parts, places = block.parts(batches), block.resident * processors
    crew = min(max(places // chains, 1), parts)
    in_turn, crowd = -(-parts // crew) * -(-chains // places), min(chains * crew / places, 1)
    return crew, in_turn * (1 + crowd) * (1 + batches / block.surveyed)


def whole_crews(device: torch.device, batches: int, max_batch: int) -> int:
    """Chains that the device runs with a program for each part of a round."""
    block = block_for(max_batch)
    return int(CROWDING * block.resident * launches.processors(device)) // block.parts(batches)


def rounds_a_second(device: torch.device, batches: int, max_batch: int, chains: int) -> float:
    """By the speed last measured."""
    block = block_for(max_batch)
    speed = launches.speeds.get((device, block))
    work = share(block, batches, chains, launches.processors(device))[1]
    return speed.now(launches.shape(batches, chains)) / work if speed else 1 / USUAL_ROUND_SECONDS
