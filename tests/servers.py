"""Real vLLM servers on loopback, with a tiny model of random weights. Benchmarks use them too."""

import contextlib
import json
import os
import random
import re
import socket
import subprocess
import sys
import time
import urllib.request

import psutil

from gpusa.client.endpoint import WORDS

VLLM_ENVIRONMENT = {
    "HF_HUB_OFFLINE": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_CPU_KVCACHE_SPACE": "1",
}
HOOK = "--scheduler-cls", "gpusa_vllm.Scheduler"


def save_model(folder, layers=2, hidden=256):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import LlamaConfig, PreTrainedTokenizerFast

    words = ["<unk>", "<s>", "</s>", *WORDS]
    words += [f"w{k}" for k in range(512 - len(words))]
    tokenizer = Tokenizer(models.WordLevel({w: k for k, w in enumerate(words)}, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(
        tokenizer_object=tokenizer,
        unk_token="<unk>",
        bos_token="<s>",
        eos_token="</s>",
        chat_template="{% for m in messages %}{{ m['content'] }} {% endfor %}",
    ).save_pretrained(folder)
    LlamaConfig(
        architectures=["LlamaForCausalLM"],
        vocab_size=len(words),
        num_hidden_layers=layers,
        hidden_size=hidden,
        intermediate_size=2 * hidden,
        num_attention_heads=4,
        max_position_embeddings=16384,
        dtype="float32",
    ).save_pretrained(folder)
    return folder


def free_port():
    """From below the ports that the system hands out, and above those that Ray's workers take."""
    for port in random.SystemRandom().sample(range(20_000, 32_000), 100):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no free port")


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {seconds} s")
        time.sleep(0.1)
    return result


class Server:
    """A process that serves /health. `{port}` in its command stands for the port chosen."""

    def __init__(self, command, log, **environment):
        self.port, self.log = free_port(), log
        self.url = f"http://127.0.0.1:{self.port}"
        self._command = [str(word).replace("{port}", str(self.port)) for word in command]
        self._environment = os.environ | environment
        self.start()

    def start(self):
        with open(self.log, "a") as log:
            self.process = psutil.Popen(
                self._command, env=self._environment, stdout=log, stderr=subprocess.STDOUT
            )

    def ready(self, seconds=420):
        def answers():
            if self.process.poll() is not None:
                raise RuntimeError(f"the server ended:\n{self.log.read_text()[-4000:]}")
            with contextlib.suppress(OSError):
                return self.get("/health") is not None

        wait_for(answers, seconds)
        return self

    def planning(self, seconds=420):
        """Wait until the hook has compiled its planner."""
        wait_for(lambda: "gpusa: planning on" in self.log.read_text(), seconds)
        return self

    def get(self, path):
        with urllib.request.urlopen(self.url + path, timeout=30) as response:
            return response.read().decode()

    def metric(self, name, *labels):
        """The sum of the series that have all these `key="value"` labels."""
        rows = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", self.get("/metrics"), re.MULTILINE)
        return sum(float(value) for given, value in rows if all(x in given for x in labels))

    def family(self):
        return [self.process, *self.process.children(recursive=True)]

    def kill(self):
        if self.process.poll() is None:
            for process in self.family():
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


def vllm_server(model, log, *flags, **environment):
    command = [
        *(sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", model),
        *("--served-model-name", "tiny", "--load-format", "dummy", "--enforce-eager"),
        *("--host", "127.0.0.1", "--port", "{port}", "--max-model-len", 4096, *flags),
    ]
    return Server(command, log, **VLLM_ENVIRONMENT | environment)


def timed_server(model, log, timing, *flags, gpusa=None):
    """One whose steps take the time that the `timing` settings give."""
    config = json.dumps({"gpusa_timed": timing, "gpusa": gpusa or {}})
    timed = "--distributed-executor-backend", "gpusa_vllm.TimedExecutor", "--max-model-len", 16384
    return vllm_server(model, log, *timed, "--additional-config", config, *flags)


def gateway_server(backends, log, *flags, **environment):
    command = sys.executable, "-m", "gpusa_gateway", "--port", "{port}", *flags
    return Server(
        [*command, "--backend", *(backend.url for backend in backends)], log, **environment
    )


def run_batch(model, source, results, *flags):
    """The interpreter's arguments for `vllm run-batch`, which the CPU build has no command for."""
    return [
        *("-m", "vllm.entrypoints.openai.run_batch", "-i", source, "-o", results),
        *("--model", model, "--served-model-name", "tiny", "--load-format", "dummy"),
        *("--enforce-eager", "--max-model-len", 4096, *flags),
    ]
