"""How the hook's series reach a front end, whichever process that is."""

import os
import subprocess
import sys
import urllib.request

import servers
from rig import Rig

# A supervisor starts two front ends, as under --data-parallel-multi-port-external-lb, and each of
# those an engine. vLLM calls the plug-in in all five.
PROCESSES = """
import logging, multiprocessing, sys, time
from gpusa_vllm.export import register

def engine(rank, done):
    register()
    from gpusa.online import Metrics
    from gpusa_vllm.export import Reporter
    reporter = Reporter(Metrics(str(rank), log := logging.getLogger()), log, None)
    done.wait(120)
    reporter.close()

def front_end(rank, both, done):
    register()
    from prometheus_client import REGISTRY
    multiprocessing.get_context("spawn").Process(target=engine, args=(rank, done)).start()
    def engines():
        ours = (family for family in REGISTRY.collect() if family.name == "gpusa_limit")
        return [sample.labels["engine"] for family in ours for sample in family.samples]
    for _ in range(600):
        if not engines():
            time.sleep(0.1)
    both.wait(60)
    print(f"{rank} {engines()}\\n", end="", flush=True)  # in one write, or the two would mix
    both.wait(60)
    done.set()

if __name__ == "__main__":
    register()
    spawn = multiprocessing.get_context("spawn")
    both, done = spawn.Barrier(2), spawn.Event()
    children = [spawn.Process(target=front_end, args=(k, both, done)) for k in range(2)]
    [child.start() for child in children], [child.join() for child in children]
"""
UNTOUCHED = """
import os, sys, tempfile, threading
from prometheus_client import REGISTRY
def state():
    names = [family.name for family in REGISTRY.collect()]
    return dict(os.environ), threading.enumerate(), os.listdir(tempfile.gettempdir()), names
before = state()
from gpusa_vllm.export import register
register()
assert state() == before and not {"gpusa", "numba", "torch", "vllm"} & set(sys.modules)
"""


def test_each_front_end_has_the_series_of_its_own_engine(tmp_path):
    (script := tmp_path / "processes.py").write_text(PROCESSES)
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    out = subprocess.check_output([sys.executable, script], env=environment, text=True, timeout=200)
    assert sorted(out.splitlines()) == ["0 ['0']", "1 ['1']"]
    assert not list(tmp_path.glob("gpusa-*"))


def test_the_plug_in_leaves_a_vllm_without_the_hook_as_it_was(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    assert not subprocess.run([sys.executable, "-c", UNTOUCHED], env=environment).returncode


def test_an_engine_with_no_front_end_beside_it_serves_its_own(tiny):
    rig = Rig(tiny, metrics_port=(port := servers.free_port()))
    rig.add()
    rig.drain()
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=30) as response:
        assert b'outcome="no_slo",slo_class="default"} 1.0' in response.read()
    rig.scheduler.shutdown()
