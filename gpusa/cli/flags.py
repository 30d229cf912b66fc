"""Every command's flags. This imports nothing heavy, so that help and usage errors come at once.

A test keeps the choices and defaults here equal to the library's.
"""

import argparse

BACKENDS = "auto", "triton", "cpu", "torch"
BATCHED_RULES, ONLINE_RULES = ("work", "memory"), ("work", "memory", "least-loaded", "round-robin")
POLICIES = "fcfs", "sjf", "edf", "qoserve", "scorpio", "classic", "anneal"
ENGINES = "continuous", "batched"
TIME_UNITS = "s", "ms", "us", "ns"
LOG_COLUMNS = "time", "input", "output", "first", "last", "ttft", "e2e"
DEFAULT_PRESET = "qwen2.5-7b-2xv100"
DEFAULT_BUDGET_MS, BATCHED_STEPS, QOSERVE_ALPHA_MS = 50.0, 10_000, 8.0
ORDER_BUDGET_MS = 1000.0  # of `plan`, for a continuous engine
CPU_CHAINS, GPU_CHAINS = "1,2,4,8,16,32", "4,16,64,256,1024"  # that `tune` tries
_OR = "(default: the model's, or "


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        default=DEFAULT_PRESET,
        metavar="NAME|FILE",
        help=f"a preset, or a file from `gpusa fit` or `profile` (default: {DEFAULT_PRESET})",
    )


def add_output(parser: argparse.ArgumentParser, plot: str = "") -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    if plot:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg or .pdf)")


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, default="auto")
    parser.add_argument("--device", help="such as cuda or cuda:1 (default: cpu)")


def add_search(parser: argparse.ArgumentParser, default_effort: str) -> None:
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--budget-ms", type=float, metavar="T", help="time for each plan")
    effort.add_argument(
        "--steps",
        type=int,
        metavar="N",
        help=f"moves per chain instead, which is reproducible (default: {default_effort})",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--settings", metavar="FILE", help="saved by `gpusa tune`")
    add_backend(parser)


def add_weight(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--attainment-weight",
        type=float,
        default=1.0,
        metavar="W",
        help="maximise met ** W / summed latency (default: 1, which is G)",
    )


def add_online(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="JSON|FILE", help="settings as in docs/online.md")
    add("--max-wait-ms", type=float, metavar="T", help="for a token, beyond 3 times FCFS's longest")
    add("--max-pause-ms", type=float, metavar="T", help="between a running request's tokens")
    add_model(parser)
    add_weight(parser)
    parser.set_defaults(model=None, attainment_weight=None)


def add_traffic(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "traces",
        nargs="*",
        metavar="CLASS=TRACE",
        help="a trace file for each class of requests (default: generated chat and code)",
    )
    parser.add_argument(
        "--slo",
        action="append",
        default=[],
        metavar="CLASS:KIND=MS,...",
        help="kinds are e2e, ttft and tpot, as in chat:ttft=10000,tpot=50",
    )
    parser.add_argument("--requests", type=int, metavar="N", help="shared equally by the traces")
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="start this many later")
    parser.add_argument("--max-len", type=int, metavar="TOKENS", help="leave out longer requests")
    parser.add_argument(
        "--columns",
        action="append",
        default=[],
        metavar="[CLASS:]time=A,input=B,output=C",
        help="for any other table",
    )
    parser.add_argument(
        "--time-unit",
        action="append",
        default=[],
        metavar="[CLASS:]UNIT",
        help=f"of a numeric time column: {', '.join(TIME_UNITS)}",
    )


def add_engine(parser: argparse.ArgumentParser, policies: str) -> None:
    add = parser.add_argument
    add("--policy", default=policies, help=f"any of {','.join(POLICIES)}, or all")
    add("--engine", choices=ENGINES, default="continuous")
    add("--max-num-seqs", type=int, metavar="N", help=f"slots, or the batch size {_OR}128)")
    add("--max-num-batched-tokens", type=int, metavar="N", help=f"in one step {_OR}2048)")
    add("--kv-tokens", type=int, metavar="N", help="of each instance (default: the model's)")
    add("--drafts", type=float, metavar="K", help="speculative tokens of a request in each step")
    add("--accepted", type=float, metavar="A", help="the mean of those that are accepted")
    add("--instances", type=int, default=1, metavar="K")
    add("--assign", choices=ONLINE_RULES, default="work", help="for every policy (default: work)")
    add(
        "--length-error",
        type=float,
        metavar="E",
        help="reveal output lengths, within +-E (0.1 is 10%%)",
    )
    add("--qoserve-alpha", type=float, default=QOSERVE_ALPHA_MS, metavar="MS")
    add("--qoserve-chunk", type=int, metavar="N", help="its least chunk (default: from the model)")
    add("--admit-only", action="store_true", help="anneal may only admit, as in the gateway")
    add("--no-prefix-cache", action="store_true", help="leave a trace's hash_ids aside")
    add("--true-model", metavar="NAME|FILE", help="the engine's real latency, if not --model")
    add_online(parser)
    add_search(parser, f"{BATCHED_STEPS} steps, for each plan")
    parser.set_defaults(seed=None, backend=None)


def add_server(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="an OpenAI-compatible server")
    parser.add_argument("--api-key", metavar="KEY", help="default: $OPENAI_API_KEY")
    parser.add_argument("--served-model", metavar="NAME", help="default: the first that it lists")
    parser.add_argument("--timeout", type=float, default=600, metavar="S", help="for each request")


def add_queue_engine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--engine", choices=ENGINES, help="default: continuous, or batched with --max-batch")
    add("--max-num-seqs", type=int, metavar="N", help=f"of a continuous engine {_OR}128)")
    add("--max-num-batched-tokens", type=int, metavar="N", help=f"in one step {_OR}2048)")
    add("--max-batch", type=int, metavar="B", help="plan fixed batches of up to this size")
    add("--kv-tokens", type=int, metavar="N", help="of each instance (default: the model's)")


def _plan(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("queue", metavar="QUEUE", help="a CSV or JSON Lines file, or an OpenAI batch file")
    add_queue_engine(parser)
    add("--block-tokens", type=int, metavar="N", help="of hash_ids (default: as their counts show)")
    add("--tokenizer", metavar="NAME", help="of a batch file: a Hugging Face name or folder")
    add("--out", metavar="FILE", help="write the batch file's lines here, in planned order")
    add("--output-len", type=int, metavar="N", help="expected of its requests that give no hint")
    add("--config", metavar="JSON|FILE", help="with the classes that they name")
    add("--chains", type=int, metavar="C")
    add("--instances", type=int, metavar="K", help="spread over this many engines")
    add("--assign", choices=BATCHED_RULES, default="work", help="default: %(default)s")
    add_model(parser)
    add_weight(parser)
    add_search(parser, "1 s, or 50 ms for fixed batches")
    add_output(parser, "the timeline of met and missed requests")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add_traffic(parser)
    add = parser.add_argument
    add("--rate", metavar="R[,R...]", help="requests a second (default: the traces' own pace)")
    add("--steps-out", metavar="FILE", help="write a JSON line for each engine step")
    add_engine(parser, "fcfs,sjf,anneal")
    add_output(parser, "attainment and G against load")


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="from engines of one kind, under FCFS")
    add("--max-num-seqs", type=int, metavar="N", help="as it was set (default: the log's, or 128)")
    add("--max-num-batched-tokens", type=int, metavar="N", help="default: the log's, or 2048")
    add("--kv-tokens", type=int, metavar="N", help="which vLLM logs (default: as the log shows)")
    add("--out", default="latency.json", metavar="FILE", help="default: %(default)s")
    add("--requests", type=int, default=1000, metavar="N", help="default: the first 1000")
    add("--columns", metavar="ROLE=NAME,...", help=f"for any of {', '.join(LOG_COLUMNS)}")
    add("--time-unit", choices=TIME_UNITS, help="of the times whose columns do not show theirs")
    add_output(parser)


def _capacity(parser: argparse.ArgumentParser) -> None:
    add_traffic(parser)
    add = parser.add_argument
    add("--target", type=float, default=0.9, help="share of requests to be met (default: 0.9)")
    add("--rate", type=float, metavar="R", help="requests a second to find the instances for")
    add("--best-limits", action="store_true", help="give each policy the limits that suit it best")
    add(
        "--max-idle-ms",
        type=float,
        default=60_000,
        metavar="T",
        help="between a session's turns (default: %(default)s)",
    )
    add_engine(parser, "fcfs,qoserve,anneal")
    add_output(parser, "attainment against the rate")


def _profile(parser: argparse.ArgumentParser) -> None:
    add_server(parser)
    add = parser.add_argument
    add("--out", default="latency.json", metavar="FILE", help="default: %(default)s")
    add("--batch-sizes", default="1,4,16,32", metavar="B,...", help="default: %(default)s")
    add(
        "--lengths",
        default="64,512,1536",
        metavar="L,...",
        help="of prompts (default: %(default)s)",
    )
    add("--output-len", type=int, default=48, metavar="N")
    add("--repeats", type=int, default=3, metavar="N", help="of each point; the median counts")
    add_output(parser)


def _replay(parser: argparse.ArgumentParser) -> None:
    add_server(parser)
    add_traffic(parser)
    parser.add_argument(
        "--rate", type=float, metavar="R", help="requests a second (default: the traces' own pace)"
    )
    add_output(parser)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("queue", metavar="QUEUE|SIZE", help="a queue file, or the size of a generated one")
    add_queue_engine(parser)
    add("--budget-ms", type=float, default=DEFAULT_BUDGET_MS, metavar="T")
    add("--chains", metavar="C,...", help=f"default: {CPU_CHAINS}, or {GPU_CHAINS} on a GPU")
    add("--temperatures", default="1,4", metavar="R,...", help="on a ladder (default: %(default)s)")
    add("--exchange-steps", default="2000,20000", metavar="N,...", help="default: %(default)s")
    add("--seeds", type=int, default=5, metavar="N")
    add("--out", default="gpusa-settings.json", metavar="FILE", help="default: %(default)s")
    add_model(parser)
    add_backend(parser)
    add_output(parser, "G against chain count")


def _selftest(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="the GPU to check (default: cuda, if there is one)")
    add_output(parser)


COMMANDS = {
    "plan": (_plan, "Order the requests in a queue file or an OpenAI batch file."),
    "simulate": (_simulate, "Show what each policy would gain on a trace."),
    "fit": (_fit, "Fit a latency model to a log of finished requests."),
    "capacity": (
        _capacity,
        "Find each policy's goodput, and the instances that a load needs.",
    ),
    "profile": (_profile, "Measure a server's latency, and save a model of it."),
    "replay": (_replay, "Send a trace to a live server, and report as `simulate` does."),
    "tune": (
        _tune,
        "Find the chain count and temperatures that suit a queue, a device and a budget.",
    ),
    "compile": (lambda parser: None, "Compile every CPU kernel into $GPUSA_CACHE_DIR."),
    "selftest": (
        _selftest,
        "Check each backend against the reference, and time a GPU beside the CPU.",
    ),
}
