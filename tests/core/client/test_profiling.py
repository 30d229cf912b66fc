import asyncio
import itertools

import pytest

from gpusa.client import profiling
from gpusa.client.endpoint import Timed
from gpusa.online.timing import Step


class ChunkingEngine:
    """An endpoint on a modelled clock. It streams every `merged`-th token, and the first."""

    def __init__(self, model, token_budget, slots=1000, merged=1):
        self.model, self.token_budget, self.slots, self.merged = model, token_budget, slots, merged
        self.batch = []

    async def complete(self, input_len, output_len):
        self.batch.append(times := [])
        await asyncio.sleep(0)
        if self.batch:
            self.run(input_len, output_len)
        events = times[:: self.merged]
        return Timed(0.0, times[0], times[-1], input_len, output_len, None, events)

    def run(self, input_len, output_len):
        batch, self.batch, now = self.batch, [], 0.0
        left = [input_len] * len(batch)
        while unfinished := [k for k, times in enumerate(batch) if len(times) < output_len]:
            running = unfinished[: self.slots]
            decoding = [k for k in running if batch[k]]
            chunks = []
            for k in running:
                if chunk := min(left[k], self.token_budget - len(decoding) - sum(chunks)):
                    chunks.append(chunk)
                    left[k] -= chunk
            context = sum(input_len + len(batch[k]) for k in decoding)
            now += Step(len(chunks), sum(chunks), len(decoding), context).ms(self.model)
            for k in running:
                if not left[k]:
                    batch[k].append(now)


@pytest.mark.parametrize(
    "engine",
    [
        {"token_budget": 10**6},
        {"token_budget": 2048},  # the first of a large batch end before the last begin
        {"token_budget": 2048, "slots": 12},
        {"token_budget": 2048, "merged": 2},
    ],
)
def test_finds_the_time_of_a_step_however_the_engine_cuts_a_batch(model, engine):
    grid, advanced = profiling.points((1, 4, 16, 64), (64, 512, 1536)), itertools.count()
    found, quality = asyncio.run(
        profiling.profile(ChunkingEngine(model, **engine), *grid, 25, 2, advanced.__next__)
    )
    for step in (
        Step(0, 0, 2, 500),
        Step(0, 0, 40, 40_000),
        Step(1, 300, 0, 0),
        Step(3, 2000, 30, 20_000),
    ):
        assert step.ms(found) == pytest.approx(step.ms(model), rel=0.05)
    assert max(quality["prefill_error"], quality["decode_error"]) < 0.05
    assert next(advanced) == quality["points"] + quality["held_out_points"] == 18
    assert quality["split_lengths"] == []


@pytest.mark.parametrize("token_budget, split", [(1024, [1536]), (700, [887, 1536]), (1600, [])])
def test_names_the_lengths_whose_prompts_took_several_steps(model, token_budget, split):
    engine, grid = (
        ChunkingEngine(model, token_budget),
        profiling.points((1, 4, 16), (64, 512, 1536)),
    )
    assert asyncio.run(profiling.profile(engine, *grid, 25, 2))[1]["split_lengths"] == split


def test_says_so_when_no_two_requests_decode_together(model):
    engine, grid = ChunkingEngine(model, 2048, slots=1), profiling.points((1, 4), (64, 512))
    with pytest.raises(ValueError, match="raise --output-len"):
        asyncio.run(profiling.profile(engine, *grid, 8, 1))


@pytest.mark.parametrize("lengths", [(32, 800), (800, 1600)])
def test_says_so_when_long_prompts_are_prefilled_one_by_one(model, lengths):
    engine, grid = ChunkingEngine(model, 256), profiling.points((1, 4), lengths)
    with pytest.raises(ValueError, match="use shorter --lengths"):
        asyncio.run(profiling.profile(engine, *grid, 64, 1))
