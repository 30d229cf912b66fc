"""The `gpusa-gateway` command."""

import argparse
import importlib.util
import logging
import math
import os
from collections.abc import Sequence
from typing import Any

from gpusa import checks, latency
from gpusa.cli import flags, kernels, shared, shell
from gpusa.client import allow_many_sockets
from gpusa.online import Lengths, assignment, describe, for_steps, freeze_heap, overridden, warm_up
from gpusa_gateway.config import Backend, Config


def main(arguments: Sequence[str] | None = None) -> int:
    parser = shell.Parser(
        prog="gpusa-gateway",
        description="An OpenAI-compatible proxy that releases requests in planned order.",
        epilog="N[,N...] is one value for all backends, or one for each.",
    )
    add = parser.add_argument
    add("--backend", dest="urls", action="extend", nargs="+", required=True, metavar="URL")
    add("--host", default="127.0.0.1")
    add("--port", type=int, default=8080)
    add(
        "--max-num-seqs",
        metavar="N[,N...]",
        help="as the engines are set (default: 128, or as many as one is seen to stream at once)",
    )
    add("--max-num-batched-tokens", default="2048", metavar="N[,N...]", help="default: 2048")
    add(
        "--kv-tokens", metavar="N[,N...]", help="KV cache size, which vLLM logs (default: no limit)"
    )
    add("--assign", choices=assignment.RULES, default=Config.assign)
    add("--max-queue", type=int, default=Config.max_queue, metavar="N", help="then 429")
    add("--max-body-bytes", type=int, default=Config.max_body_bytes, metavar="N", help="then 413")
    add("--health-seconds", type=float, default=Config.health_seconds, metavar="S")
    add("--drain-seconds", type=float, default=Config.drain_seconds, metavar="S")
    for name, text in (
        ("silence", "with no sign of life or progress, after which a backend's requests are ended"),
        ("keep_alive", "that a client's idle connection stays open"),
    ):
        default, flag = getattr(Config, f"{name}_seconds"), f"--{name.replace('_', '-')}-seconds"
        add(flag, type=float, default=default, metavar="S", help=f"{text} (default: {default:g})")
    add(
        "--open-route",
        action="append",
        default=[],
        metavar="PATH",
        help="also serve this route of the engines, by sending it to all of them",
    )
    add(
        "--ray",
        nargs="?",
        const="local",
        metavar="ADDRESS",
        help="deploy on Ray Serve (default: a local cluster)",
    )
    flags.add_online(parser)
    parser.set_defaults(run=_serve)
    return shell.run(parser, arguments)


def _serve(options: argparse.Namespace) -> None:
    needed = "uvicorn", "starlette", "prometheus_client", "cachetools"
    for module in (*needed, *(["ray"] if options.ray else [])):
        if importlib.util.find_spec(module) is None:
            extra = "ray" if options.ray else "gateway"
            raise ValueError(
                f'{module} is missing: install the extra, as in pip install ".[{extra}]"'
            )
    config, port = _config(options), checks.whole("--port", options.port, 1, 65535)
    # Fail now, and in one line, on a model or predictor that a station could not load.
    settings = overridden(config.options.model_dump(exclude_unset=True))
    for_steps(latency.resolve(settings.model))
    Lengths(settings)
    if settings.request_log and not options.ray:
        shared.check_writable(settings.request_log)
    with kernels.compiling():
        warm_up()
    allow_many_sockets()
    logging.basicConfig(format="%(levelname)s: %(message)s")
    shell.say(f"gpusa-gateway: {describe(settings)}")
    if options.ray:
        # Ray reads both when it is imported. Without the second, which holds on Linux too, it
        # turns 127.0.0.1 into the machine's public address.
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        if options.ray == "local":
            os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        from gpusa_gateway import ray_serve

        ray_serve.run(config, options.ray, options.host, port)
    else:
        import uvicorn

        from gpusa_gateway.app import Gateway

        freeze_heap()
        drain = math.ceil(config.drain_seconds)
        uvicorn.run(
            Gateway(config).app,
            host=options.host,
            port=port,
            access_log=False,
            timeout_graceful_shutdown=drain,
            timeout_keep_alive=math.ceil(config.keep_alive_seconds),
        )


def _config(options: argparse.Namespace) -> Config:
    def each(flag: str, text: str | None, default: float | None = None) -> list[Any]:
        values = [default] if text is None else shared.whole_numbers(flag, text, 10**12)
        if len(values) not in (1, len(options.urls)):
            raise ValueError(f"{flag} has {len(values)} values for {len(options.urls)} backends")
        return [*values] * (len(options.urls) // len(values))

    backends = map(
        Backend,
        options.urls,
        each("--max-num-seqs", options.max_num_seqs),
        each("--max-num-batched-tokens", options.max_num_batched_tokens),
        each("--kv-tokens", options.kv_tokens or None, math.inf),
    )
    return Config(
        tuple(backends),
        shared.online_options(options, with_file=False),
        options.assign,
        options.max_queue,
        options.max_body_bytes,
        options.health_seconds,
        options.drain_seconds,
        options.silence_seconds,
        options.keep_alive_seconds,
        tuple(options.open_route),
    )
