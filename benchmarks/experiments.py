"""The paper's experiments, on the batched engine model with lengths from the Azure traces."""

from dataclasses import replace
from statistics import fmean, median

import numpy as np
from common import MODEL, arguments, paper_queue, timed

import gpusa
from gpusa import baselines
from gpusa.cli.shell import print_table

SIZES, DRAWS = ((10, 1), (20, 2), (40, 4)), range(20)
HEADER = [f"{count}/{max_batch}" for count, max_batch in SIZES]


def plan(queue, max_batch, model=MODEL):
    return gpusa.schedule(queue, model, max_batch, steps=10_000)


def true_g(queue, made):
    return gpusa.evaluate(queue, MODEL, made.order, made.batch_sizes).item()


def against_exact(draw):
    rows = []
    for count in (4, 6, 8, 10):
        cases = [(draw(count, seed), 1 + seed % 2) for seed in DRAWS]
        best = [timed(baselines.exact, q, MODEL, b) for q, b in cases]
        row = [count, f"{median(ms for _, ms in best):.1f}"]
        for method, options in ((gpusa.schedule, {"budget_ms": 0.5}), (baselines.classic, {})):
            runs = [timed(method, q, MODEL, b, **options) for q, b in cases]
            loss = max(1 - run.g / exact.g for (run, _), (exact, _) in zip(runs, best, strict=True))
            row.append(f"{abs(loss):.2%} in {median(ms for _, ms in runs):.2f} ms")
        rows.append(row)
    print("Against the exact search, max_batch 1 and 2: the worst loss of G")
    print_table(["requests", "exact (ms)", "gpusa", "classic"], rows)


def against_fcfs(draw):
    rows = []
    for label, (count, b) in zip(HEADER, SIZES, strict=True):
        queues = [draw(count, seed) for seed in DRAWS]
        runs = [
            (plan(q, b), baselines.fcfs(q, MODEL, b), baselines.sjf(q, MODEL, b)) for q in queues
        ]
        attained = [ours.attainment / fcfs.attainment for ours, fcfs, _ in runs]
        saved = [1 - ours.mean_e2e_ms / fcfs.mean_e2e_ms for ours, fcfs, _ in runs]
        gain = [ours.g / sjf.g for ours, _, sjf in runs]
        rows.append(
            [
                label,
                *(
                    f"{median(x):{f}} ({max(x):{f}})"
                    for x, f in ((attained, ".2f"), (saved, ".0%"), (gain, ".3f"))
                ),
            ]
        )
    print("Median (most)")
    print_table(
        ["requests/batch", "attainment / FCFS's", "latency below FCFS's", "G / shortest first's"],
        rows,
    )


def mean_share(draw, g_of, draws=DRAWS):
    """For each size, `g_of(queue, max_batch, seed)` over the G of gpusa's plan."""
    return [
        f"{fmean(g_of(q := draw(n, seed), b, seed) / plan(q, b).g for seed in draws):.3f}"
        for n, b in SIZES
    ]


def classic_settings(draw):
    def run(start, iterations):
        return lambda q, b, seed: (
            baselines.classic(
                q, MODEL, b, seed=seed, initial_temperature=start, iterations=iterations
            ).g
        )

    settings = (100, 100), (200, 100), (100, 200), (500, 100)
    print("classic's G over gpusa's")
    print_table(
        ["T0, iterations", *HEADER],
        ([f"{t}, {i}", *mean_share(draw, run(t, i), DRAWS[:10])] for t, i in settings),
    )


def length_error(draw):
    def run(error):
        def g_of(queue, max_batch, seed):
            columns, rng = queue._columns, np.random.default_rng(seed)
            guess = columns.output_len * (1 + (error or 0) * rng.uniform(-1, 1, len(queue)))
            if error is None:  # the paper's predictor: a draw from the class's Gaussian
                for kind in (np.isinf(columns.slo_e2e_ms), np.isfinite(columns.slo_e2e_ms)):
                    guess[kind] = rng.normal(guess[kind].mean(), guess[kind].std(), kind.sum())
            told = gpusa.Queue(**columns._replace(output_len=guess.round().clip(1))._asdict())
            return true_g(queue, plan(told, max_batch))

        return g_of

    errors = {"2.5%": 0.025, "5%": 0.05, "10%": 0.1, "Gaussian draw": None}
    print("G over that with true output lengths")
    print_table(
        ["length error", *HEADER], ([name, *mean_share(draw, run(e))] for name, e in errors.items())
    )


def wrong_coefficients(draw):
    queues = [draw(10, seed) for seed in DRAWS]
    right = [plan(queue, 4).g for queue in queues]

    def loss(part, k, factor):
        terms = [c * factor if at == k else c for at, c in enumerate(getattr(MODEL, part))]
        wrong = replace(MODEL, **{part: terms})
        return 1 - fmean(
            true_g(q, plan(q, 4, wrong)) / g for q, g in zip(queues, right, strict=True)
        )

    print("Mean loss of G at 10/4 with one coefficient off by 50%, in the worse direction")
    print_table(
        ["", "alpha", "beta", "gamma", "delta"],
        (
            [part, *(f"{max(loss(part, k, f) for f in (0.5, 1.5)):.2%}" for k in range(4))]
            for part in ("prefill", "decode")
        ),
    )


if __name__ == "__main__":
    traces = arguments(__doc__, "traces").traces
    plan(paper_queue(traces, 10, 0), 2)
    for experiment in (
        against_exact,
        against_fcfs,
        classic_settings,
        length_error,
        wrong_coefficients,
    ):
        experiment(lambda count, seed: paper_queue(traces, count, seed))
