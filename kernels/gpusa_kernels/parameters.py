"""What is tuned in the annealer. The values were chosen on generated queues."""

from typing import NamedTuple


class Parameters(NamedTuple):
    """Effort is counted in *moves*, and a temperature in what one met SLO is worth."""

    # The loop.
    sweeps: int = 8  # into which the effort is cut, unless they would be shorter than the next two
    least_seconds: float = 1.5e-3
    least_sweep_moves: int = 2000  # of one chain, where there is no deadline
    settled_moves: float = 40.0  # times N ** 1.5: with time for more, a core runs more chains
    most_chains_a_core: int = 8
    temperature: float = 0.2  # at the start, on the middle of a ladder
    rungs: int = 4  # of each tempering ladder
    ladder_span: float = 2.0  # its highest temperature over its lowest
    reseeded_share: float = 0.25  # of the chains, after the last sweeps; it rises from none
    starts_share: float = 0.1  # of the effort, for building starts
    # Fixed batches.
    pairs_from_batches: tuple[int, int] = 4, 64  # their share of the effort rises between these
    deadline_softness: float = 0.25  # a hot chain counts a job as late over this share of its start
    size_softness: float = 0.15  # and as over its limit on batch size, over this share of the pair
    hot_weight: float = 0.5  # of the attainment weight, added to it at the start
    pairs_moves: float = 300.0  # for each job, after which single moves get the rest
    full_heat_rounds: float = 400.0  # a search of fewer rounds of pairs starts cooler
    full_heat_moves: float = 3000.0  # and so does one of fewer single moves for each job
    least_met: float = 0.7  # of the jobs: were fewer counted, one SLO would be worth melting it all
    # An order for a continuous engine.
    order_heat: float = 0.1  # a factor on the temperature, since most moves change little
    decode_weight: float = 0.65  # of decoding in a job's work, since later jobs begin beside it
    length_error: float = 0.5  # a job is met by degrees, over this share of its output either way
    time_error: float = 0.06  # and over this share of the time up to its deadline


PARAMETERS = Parameters()


class Sweep(NamedTuple):
    """One call of a kernel. A chain's heat is scaled by a factor that falls from begin to end."""

    steps: int  # moves, or rounds
    begin: float
    end: float
    seed: int  # below 2 ** 31
