"""The documented command, on a local Ray cluster."""

import json
import re
import signal
import sys

import pytest
from engine_stub import WHOLE
from servers import Server, gateway_server, wait_for

pytest.importorskip("ray.serve")


def on_ray(stubs, folder, *flags):
    flags = "--ray", "--max-num-seqs", 1, *flags
    return gateway_server(stubs, folder / "log", *flags, RAY_USAGE_STATS_ENABLED="0")


def test_serves_survives_a_killed_actor_and_drains(stubs, post, tmp_path):
    with on_ray(stubs, tmp_path, "--assign=least-loaded") as gateway:
        gateway.ready(100)
        processes = gateway.family()

        def stations():
            return [
                p
                for p in gateway.family()
                if p.status() != "zombie" and "ray::Station" in "".join(p.cmdline())
            ]

        listening = [
            c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"
        ]
        assert {address.removeprefix("::ffff:") for address in listening} <= {"127.0.0.1", "::1"}
        assert len(stations()) == 2

        held = [post(gateway.port, "hold").getresponse() for _ in stubs]
        queued = [post(gateway.port, f"q{k}") for k in range(6)]
        wait_for(lambda: gateway.metric("gpusa_gateway_waiting") == 6)
        assert [stub.prompts() for stub in stubs] == [["hold"], ["hold"]]
        (victim := stations()[0]).kill()
        wait_for(lambda: victim not in stations() and len(stations()) == 2, 120)
        for stub in stubs:
            stub.release.set()
        for reply in (*held, *(connection.getresponse() for connection in queued)):
            assert reply.read().endswith(b"data: [DONE]\n\n")
        assert sorted(stubs[0].prompts() + stubs[1].prompts()) == [
            "hold",
            "hold",
            *(f"q{k}" for k in range(6)),
        ]

        for stub in stubs:
            stub.release.clear()
        wait_for(lambda: gateway.get("/metrics").count("gpusa_limit{") == 2, 120)
        held = [post(gateway.port, "hold") for _ in stubs]
        wait_for(lambda: [stub.active for stub in stubs] == [1, 1])
        held.pop().close()
        wait_for(lambda: stubs[0].active + stubs[1].active == 1)
        gateway.process.send_signal(signal.SIGTERM)
        with pytest.raises(Exception, match="timeout"):
            gateway.process.wait(3)
        for stub in stubs:
            stub.release.set()
        assert held[0].getresponse().read().endswith(b"data: [DONE]\n\n")
        assert gateway.process.wait(120) == 0


def test_routes_sheds_and_ejects_as_without_ray(stubs, post, tmp_path):
    stubs[0].models, stubs[1].models = ["base", "a"], ["base", "b"]
    with on_ray(stubs, tmp_path, "--config", '{"shed": true}') as gateway:
        port = gateway.ready(100).port
        assert [m["id"] for m in json.loads(gateway.get("/v1/models"))["data"]] == [
            "base",
            "a",
            "b",
        ]

        replies = [post(port, "hold", model="b")]
        wait_for(lambda: stubs[1].active)
        late = post(port, "late", model="b", vllm_xargs={"slo_ttft_ms": 50}).getresponse()
        assert (late.status, late.headers["Retry-After"]) == (429, "1")
        replies += [post(port, f"p{k}", model="b", priority=k) for k in (3, 0, -1)]
        wait_for(lambda: gateway.metric("gpusa_gateway_waiting") == 3)
        stubs[1].release.set()
        assert {reply.getresponse().read() for reply in replies} == {WHOLE}
        assert [stub.prompts() for stub in stubs] == [[], ["hold", "p-1", "p0", "p3"]]

        routes = "POST /v1/embeddings?a=%2F&b", "OPTIONS /v1/models", "POST /sleep"
        statuses = [post(port, route=route, body=b"{}").getresponse().status for route in routes]
        assert statuses == [200, 200, 404]
        passed = {f"{method} {path}" for stub in stubs for method, path, _ in stub.others}
        assert passed == set(routes[:2])
        for model in "ab":
            stored = post(port, route="POST /v1/responses", stream=False, model=model)
            name = json.load(stored.getresponse())["id"]
            assert json.loads(gateway.get(f"/v1/responses/{name}"))["id"] == name

        stubs[0].fault = "status"
        for k in range(20):
            assert post(port, f"q{k}", model="base").getresponse().read() == WHOLE
        assert list(json.loads(gateway.get("/health"))["backends"].values()) == [False, True]


CLUSTER = """
import sys, time, ray
from ray import serve
address = ray.init(include_dashboard=False).address_info["gcs_address"]
serve.start(http_options={"host": "127.0.0.1", "port": int(sys.argv[1])})
print("the cluster is at", address, flush=True)
time.sleep(300)
"""


def test_beside_a_running_serve_it_listens_where_told_or_refuses(stubs, post, tmp_path):
    local = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    with Server([sys.executable, "-c", CLUSTER, "{port}"], tmp_path / "ray", **local) as cluster:
        address = wait_for(lambda: re.search(r"is at (\S+)\n", cluster.log.read_text()), 100)[1]
        command = sys.executable, "-m", "gpusa_gateway", "--backend", stubs[0].url, "--ray", address
        with Server([*command, "--port", "{port}"], tmp_path / "other", **local) as other:
            assert other.process.wait(100) == 2 and "already runs Serve" in other.log.read_text()
        with Server([*command, "--port", cluster.port], tmp_path / "same", **local):
            assert post(cluster.ready(100).port).getresponse().read() == WHOLE
