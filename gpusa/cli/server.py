"""What the commands that talk to a server share."""

import argparse
import os
from contextlib import AbstractAsyncContextManager

from gpusa import checks
from gpusa.client.endpoint import Endpoint, allow_many_sockets, connect


def endpoint(options: argparse.Namespace) -> AbstractAsyncContextManager[Endpoint]:
    allow_many_sockets()
    key = options.api_key or os.environ.get("OPENAI_API_KEY")
    timeout = checks.real("--timeout", options.timeout, 1e-3, 1e9)
    return connect(options.url, key, options.served_model, timeout)
