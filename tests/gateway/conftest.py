import http.client
import json
import threading

import pytest
import uvicorn
from engine_stub import Stub
from gpusa_gateway.app import Gateway
from gpusa_gateway.config import Backend, Config
from servers import Server, free_port, wait_for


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

    def send(port, prompt="a", headers=None, body=None, route="POST /v1/completions", **fields):
        connections.append(connection := http.client.HTTPConnection("127.0.0.1", port, timeout=90))
        request = {"prompt": prompt, "max_tokens": 3, "stream": True, **fields}
        connection.request(
            *route.split(), json.dumps(request) if body is None else body, headers or {}
        )
        return connection

    yield send
    for connection in connections:
        connection.close()


class InThread(Server):
    def __init__(self, urls, slots=1, kv_tokens=1e6, **options):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        backends = tuple(Backend(url, slots, kv_tokens=kv_tokens) for url in urls)
        self.gateway = Gateway(Config(backends, health_seconds=0.05, **options))
        self.server = uvicorn.Server(
            uvicorn.Config(
                self.gateway.app, port=self.port, log_config=None, timeout_graceful_shutdown=20
            )
        )
        self.thread = threading.Thread(target=self.server.run, daemon=True)
        self.thread.start()
        wait_for(lambda: self.server.started, 300)

    def station(self):
        return self.gateway.fleet.members[0].station

    def waiting(self, count):
        wait_for(lambda: self.metric("gpusa_gateway_waiting") == count)


@pytest.fixture
def start(stubs, post, caplog):
    started = []

    def gateway(count=1, urls=(), **options):
        started.append(InThread(urls or [stub.url for stub in stubs[:count]], **options))
        return started[-1]

    yield gateway
    for stub in stubs:
        stub.release.set()
    for running in started:
        running.server.should_exit = True
        running.thread.join(30)
    assert not [record for record in caplog.get_records("call") if record.levelname == "ERROR"]
