"""The dashboard and the alert rules, in a real Prometheus that scrapes the timed server."""

import json
import shutil
import urllib.parse
from pathlib import Path

import pytest
import servers

FILES = Path(__file__).parents[2] / "examples/monitoring"
pytestmark = pytest.mark.skipif(not shutil.which("prometheus"), reason="no prometheus on the PATH")


class Prometheus(servers.Server):
    def __init__(self, target, folder):
        scraped = {"job_name": "vllm", "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
        config = {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}}
        config |= {"rule_files": [str(FILES / "alerts.yml")], "scrape_configs": [scraped]}
        (folder / "prometheus.yml").write_text(json.dumps(config))
        flags = f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"
        super().__init__(
            ["prometheus", *flags, "--web.listen-address=127.0.0.1:{port}"], folder / "scraping"
        )

    def get(self, path):
        return super().get("/-/ready" if path == "/health" else path)

    def query(self, text):
        found = json.loads(self.get(f"/api/v1/query?{urllib.parse.urlencode({'query': text})}"))
        return [row for row in found["data"]["result"] if row["value"][1] != "NaN"]

    def alerts(self):
        return {row["metric"]["alertname"] for row in self.query("ALERTS")}


def test_every_panel_has_data_and_alerts_follow_their_causes(tiny, tmp_path, command):
    (path := tmp_path / "gpusa.json").write_text('{"mode": "observe", "classes": {"code": {}}}')
    timing, settings = {"model": "llama-3.1-8b-h100"}, {"config_file": str(path)}
    with (
        servers.timed_server(
            tiny, tmp_path / "log", timing, *servers.HOOK, gpusa=settings
        ) as server,
        Prometheus(server.port, tmp_path) as prometheus,
    ):
        server.ready().planning()
        servers.wait_for(lambda: prometheus.ready().query('gpusa_mode{mode="observe"} == 1'))
        assert prometheus.alerts() == set()
        assert "mode observe; classes 'code' (no SLO)" in server.log.read_text()

        path.write_text('{"mode": "plan", "classes": {"code": {}}}')
        servers.wait_for(lambda: prometheus.query('gpusa_mode{mode="plan"} == 1'))
        path.write_text("{")
        load = "--requests", 60, "--rate", 10, "--slo", "chat:ttft=1"
        assert command("replay", server.url, *load)[0] == 0
        wanted = {"GpusaAttainmentLow", "GpusaFault", "GpusaMalformedSlos"}
        servers.wait_for(lambda: prometheus.alerts() == wanted)

        for panel in json.loads((FILES / "dashboard.json").read_text())["panels"]:
            for target in panel["targets"]:
                text = target["expr"].replace("$__rate_interval", "5m").replace("$job", "vllm")
                assert prometheus.query(text), panel["title"]
        assert prometheus.query('gpusa_fallbacks_total{cause=~"hook|annealer"} == 0')
        rules = json.loads(prometheus.get("/api/v1/rules"))["data"]["groups"][0]["rules"]
        assert {rule["health"] for rule in rules} == {"ok"}
