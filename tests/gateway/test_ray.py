"""The documented command, on a local Ray cluster."""

import signal
import sys

import pytest
from servers import Server, wait_for

pytest.importorskip("ray.serve")


def test_serves_survives_a_killed_actor_and_drains(stubs, post, tmp_path):
    urls = [stub.url for stub in stubs]
    command = [
        sys.executable,
        "-m",
        "gpusa_gateway",
        "--ray",
        "--assign=least-loaded",
        "--port",
        "{port}",
        "--max-num-seqs",
        1,
        "--backend",
        *urls,
    ]
    with Server(command, tmp_path / "log", RAY_USAGE_STATS_ENABLED="0") as gateway:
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
