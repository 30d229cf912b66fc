"""The flags of the commands that talk to a server."""

import argparse
import contextlib
import os
import resource
from contextlib import AbstractAsyncContextManager

from gpusa import checks
from gpusa.client.endpoint import Endpoint, connect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="an OpenAI-compatible server")
    parser.add_argument("--api-key", metavar="KEY", help="default: $OPENAI_API_KEY")
    parser.add_argument("--served-model", metavar="NAME", help="default: the first that it lists")
    parser.add_argument("--timeout", type=float, default=600, metavar="S", help="for each request")


def endpoint(options: argparse.Namespace) -> AbstractAsyncContextManager[Endpoint]:
    allow_many_sockets()
    key = options.api_key or os.environ.get("OPENAI_API_KEY")
    timeout = checks.real("--timeout", options.timeout, 1e-3, 1e9)
    return connect(options.url, key, options.served_model, timeout)


def allow_many_sockets() -> None:
    """Each request in flight holds one, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))
