import pytest
import torch
from gpusa_kernels import cpu, reference
from gpusa_kernels import engine as col
from gpusa_kernels.engine import Candidates, Futures

from gpusa import LatencyModel
from gpusa.online import Step
from gpusa.search import verify


@pytest.mark.parametrize("admit_only", [False, True])
@pytest.mark.parametrize("rows, seed", [(1, 0), (20, 1), (20, 2), (61, 3), (61, 4)])
def test_numba_takes_the_references_steps(rows, seed, admit_only):
    problem = verify.sample_rollouts(rows, 12, 2, seed, admit_only)
    torch.testing.assert_close(cpu.rollout(*problem), reference.rollout(*problem))


@pytest.mark.parametrize(
    "seed, admit_only, dtype",
    [(0, False, torch.float64), (5, True, torch.float64), (4, False, torch.float32)],
)
@pytest.mark.slow
def test_triton_takes_the_references_steps(seed, admit_only, dtype):
    triton = pytest.importorskip("gpusa_kernels.triton")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    futures, candidates = problem = verify.sample_rollouts(20, 2, 1, seed, admit_only)
    futures = Futures(*(t.to(device) for t in futures[:2]), futures.engine)
    got = triton.rollout(futures, Candidates(*(t.to(device) for t in candidates)), dtype)
    torch.testing.assert_close(got.cpu(), reference.rollout(*problem), rtol=1e-4, atol=1e-6)
    assert got[..., col.STEPS].min() > triton.launches.LEAST_STEPS  # so that it has resumed


@pytest.mark.parametrize("parameter", col.Rule._fields)
def test_the_sample_gives_each_parameter_a_say(parameter):
    """Or else the backends could differ in that part of the rule, and still pass."""
    futures, candidates = verify.sample_rollouts(61, 12, 2, 3)
    rules = candidates.rules.clone()
    rules[:, col.Rule._fields.index(parameter)] *= 4
    changed = cpu.rollout(futures, candidates._replace(rules=rules))
    assert not torch.equal(changed, cpu.rollout(futures, candidates))


@pytest.mark.parametrize("kernels", [cpu, reference])
def test_a_lone_request_takes_what_the_model_says(kernels):
    futures, candidates = verify.sample_rollouts(1, 1, 1)
    request, engine = futures.requests[0, 0], futures.engine._replace(token_budget=64.0)
    request[col.INPUT] = request[col.LEFT] = 100
    request[col.SLO_E2E : col.SLO_TPOT + 1], futures.outputs[:] = col.NEVER, 5
    model = LatencyModel(engine[:4], engine[4:8], engine.attention)
    steps = [Step(1, 64, 0, 0, 64 * 32), Step(1, 36, 0, 0, 36 * (64 + 18))]
    steps += [Step(0, 0, 1, 100 + made) for made in range(1, 5)]
    result = kernels.rollout(futures._replace(engine=engine), candidates)[0, 0]
    assert result[col.LATENCY].item() == pytest.approx(sum(step.ms(model) for step in steps))
    assert (result[col.MET], result[col.STEPS]) == (1, 3)  # the decodes are taken together
