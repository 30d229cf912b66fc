import http.client
import json

import pytest
from engine_stub import Stub


@pytest.fixture
def stubs():
    pair = Stub(), Stub()
    yield pair
    for stub in pair:
        stub.stop()


@pytest.fixture
def post():
    """Sends a completion request and returns the connection, without waiting for the answer."""
    connections = []

    def send(port, prompt="a", headers=None, body=None, **fields):
        connections.append(connection := http.client.HTTPConnection("127.0.0.1", port, timeout=90))
        request = {"prompt": prompt, "max_tokens": 3, "stream": True, **fields}
        connection.request(
            "POST", "/v1/completions", json.dumps(request) if body is None else body, headers or {}
        )
        return connection

    yield send
    for connection in connections:
        connection.close()
