"""The online policies in simulation, on the Azure and Mooncake traces."""

from statistics import mean

from common import arguments, azure_mix, geomean, in_parallel, timed

from gpusa.cli.shell import print_table
from gpusa.online.options import Options
from gpusa.online.ticket import Slo
from gpusa.readers.traces import read_trace
from gpusa.simulation import policies, workload
from gpusa.simulation.run import POLICIES, Setup, simulate

RATES, PARTS, REQUESTS = (2, 3, 4, 5, 7), range(3), 1500
RIVALS = {name: (name, Setup()) for name in POLICIES if name != "anneal"} | {
    f"qoserve, alpha {alpha}": ("qoserve", Setup(qoserve_alpha_ms=alpha)) for alpha in (0, 4, 10)
}
OURS = {
    "anneal": ("anneal", Setup()),
    "anneal, weight 8": ("anneal", Setup(Options(attainment_weight=8))),
    "anneal, gaussian lengths": ("anneal", Setup(Options(length_model="gaussian"))),
    "anneal, 0 steps": ("anneal", Setup(Options(steps=0))),
    "sjf with gathering": (policies.sjf, Setup()),
}


def run(task):
    folder, name, rate, part = task
    arrivals, how = azure_mix(folder, REQUESTS, rate, part), (RIVALS | OURS)[name]
    simulate(arrivals[:30], *how)  # a first run compiles
    return timed(simulate, arrivals, *how)


def azure(folder):
    keys = [(name, rate, part) for name in RIVALS | OURS for rate in RATES for part in PARTS]
    results = dict(zip(keys, in_parallel(run, [(folder, *key) for key in keys]), strict=True))

    def values(name, rate, key):
        return [results[name, rate, part][0][key] for part in PARTS]

    def g(name, rate):
        return geomean(values(name, rate, "g"))

    print("Attainment / G over FCFS's G; the last columns are over all loads")
    best_rival = geomean(max(g(name, rate) for name in RIVALS) for rate in RATES)
    print_table(
        ["policy", *(f"{rate} req/s" for rate in RATES), "G / best rival's", "p99 at 7 (s)"],
        (
            [
                name,
                *(
                    f"{mean(values(name, r, 'attainment')):.2f} / {g(name, r) / g('fcfs', r):.2f}"
                    for r in RATES
                ),
                f"{geomean(g(name, rate) for rate in RATES) / best_rival:.3f}",
                f"{mean(values(name, 7, 'p99_e2e_ms')) / 1000:.0f}",
            ]
            for name in RIVALS | OURS
        ),
    )
    print("Each part: FCFS's attainment, and anneal's G over FCFS's")
    cells = {
        key[1:]: (results["fcfs", *key[1:]][0], results[key][0])
        for key in keys
        if key[0] == "anneal"
    }
    print_table(
        ["part", *(f"{rate} req/s" for rate in RATES)],
        (
            [
                part,
                *(
                    f"{f['attainment']:.2f}, {a['g'] / f['g']:.2f}"
                    for f, a in (cells[r, part] for r in RATES)
                ),
            ]
            for part in PARTS
        ),
    )
    unfinished = sum(REQUESTS - report["finished"] for report, _ in results.values())
    slowest = max(results, key=lambda key: results[key][1])
    print(f"unfinished: {unfinished}; slowest run: {slowest}, {results[slowest][1] / 1000:.1f} s\n")


def scaling(folder):
    arrivals = azure_mix(folder, REQUESTS, 2)
    lap = arrivals[-1].at_ms
    longer = [a._replace(at_ms=a.at_ms + k * lap) for k in range(10) for a in arrivals]
    simulate(arrivals[:50], "anneal", Setup())
    short, long = (timed(simulate, load, "anneal", Setup())[1] for load in (arrivals, longer))
    print(f"at 2 req/s, ten times the requests take {long / short:.1f} times as long\n")


def mooncake(folder):
    traces = {"chat": read_trace(folder / "mooncake_conversation_first2000.jsonl")}
    slos, rates = {"chat": Slo(ttft_ms=30_000, tpot_ms=100)}, (0.2, 0.3, 0.4)
    setup = Setup(kv_tokens=500_000)
    reports = {
        name: [simulate(workload.mix(traces, slos, REQUESTS, rate), name, setup) for rate in rates]
        for name in POLICIES
    }
    print("Mooncake (TTFT 30 s, TPOT 100 ms, 500k tokens of KV): attainment / G over FCFS's G")
    print_table(
        ["policy", *(f"{rate} req/s" for rate in rates)],
        (
            [
                name,
                *(
                    f"{r['attainment']:.2f} / {r['g'] / f['g']:.2f}"
                    for r, f in zip(row, reports["fcfs"], strict=True)
                ),
            ]
            for name, row in reports.items()
        ),
    )


if __name__ == "__main__":
    traces = arguments(__doc__, "traces").traces
    azure(traces)
    scaling(traces)
    mooncake(traces)
