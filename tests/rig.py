"""vLLM's real scheduler, with the model's part played by a loop that returns token 5."""

import inspect
import itertools
import random
import time
from collections import deque
from unittest import mock

import torch
from vllm.config import CacheConfig, DeviceConfig, ModelConfig, SchedulerConfig, VllmConfig
from vllm.platforms import current_platform
from vllm.sampling_params import SamplingParams
from vllm.utils.hashing import sha256
from vllm.v1 import kv_cache_interface as kv
from vllm.v1.core.kv_cache_utils import get_request_block_hasher, init_none_hash
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.request import Request
from vllm.v1.structured_output import StructuredOutputManager

from gpusa.online import warm_up

BLOCK = 16


def cache_group():
    shape = {"block_size": BLOCK, "num_kv_heads": 1, "head_size": 1, "dtype": torch.float32}
    if hasattr(kv, "KVCacheGroupSpec"):  # the oldest supported release
        return kv.KVCacheGroupSpec(["layer"], kv.FullAttentionSpec(**shape))
    manager = kv.ManagerConfig(FullAttentionManager, FullAttentionManager.Params())
    return kv.KVCacheGroup({"layer": kv.AttentionSpec(**shape)}, manager, BLOCK)


# No model runs here, so the platform has no say: the CPU's would turn async scheduling off.
@mock.patch.object(current_platform, "check_and_update_config", lambda config: None)
def make_config(folder, scheduler_cls, slots, budget, overlap, policy, threshold, settings):
    return VllmConfig(
        model_config=ModelConfig(
            model=str(folder), max_model_len=16384, skip_tokenizer_init=True, enforce_eager=True
        ),
        scheduler_config=SchedulerConfig(
            max_num_seqs=slots,
            max_num_batched_tokens=budget,
            max_model_len=16384,
            is_encoder_decoder=False,
            policy=policy,
            long_prefill_token_threshold=threshold,
            async_scheduling=overlap,
            scheduler_cls=scheduler_cls,
        ),
        cache_config=CacheConfig(block_size=BLOCK, enable_prefix_caching=True),
        device_config=DeviceConfig("cpu"),
        additional_config={"gpusa": settings},
    )


class Rig:
    def __init__(
        self,
        folder,
        scheduler_cls="gpusa_vllm.Scheduler",
        slots=4,
        budget=2048,
        blocks=4096,
        overlap=False,
        policy="fcfs",
        threshold=0,
        **settings,
    ):
        warm_up()  # or the hook would start in vLLM's own order
        limits = slots, budget, overlap, policy, threshold
        config = make_config(folder, scheduler_cls, *limits, settings)
        config.cache_config.num_gpu_blocks = blocks
        init_none_hash(sha256)
        stats = list(inspect.signature(Scheduler).parameters)[-1]  # log_stats, or collect_stats
        self.scheduler = config.scheduler_config.get_scheduler_cls()(
            vllm_config=config,
            kv_cache_config=kv.KVCacheConfig(blocks, [], [cache_group()]),
            structured_output_manager=StructuredOutputManager(config),
            block_size=BLOCK,
            **{stats: True},
        )
        self.started, self.finished, self.outputs = [], [], deque(maxlen=10_000)
        self.errors, self.token = [], 5
        self.schedule_ms, self.step_ms = deque(maxlen=10_000), deque(maxlen=10_000)
        self._in_flight, self._depth = deque(), 2 if overlap else 1
        self._random, self._ids = random.Random(0), itertools.count()

    def make(self, name=None, prompt=32, output=4, xargs=None, forced=True, **options):
        tokens = (
            prompt if isinstance(prompt, list) else self._random.choices(range(9, 500), k=prompt)
        )
        sampling = SamplingParams(max_tokens=output, ignore_eos=forced, extra_args=xargs)
        return Request(
            name or f"r{next(self._ids)}",
            tokens,
            block_hasher=get_request_block_hasher(BLOCK, sha256),
            **{"sampling_params": sampling, "pooling_params": None, **options},
        )

    def add(self, *arguments, **options):
        self.scheduler.add_request(request := self.make(*arguments, **options))
        return request

    def step(self):
        began = time.perf_counter()
        output = self.scheduler.schedule()
        self.schedule_ms.append(1000 * (time.perf_counter() - began))
        self.scheduler.get_grammar_bitmask(output)
        self.outputs.append(output)
        self.started += [new.req_id for new in output.scheduled_new_reqs]
        ids = list(output.num_scheduled_tokens)
        sampled = [
            [] if self.scheduler.requests[name].is_prefill_chunk else [self.token] for name in ids
        ]
        reply = {"req_ids": ids, "sampled_token_ids": sampled}
        if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:
            reply["req_id_to_index"] = {name: k for k, name in enumerate(ids)}
        self._in_flight.append((output, ModelRunnerOutput(**reply)))
        if len(self._in_flight) == self._depth:
            for reply in self.scheduler.update_from_output(*self._in_flight.popleft()).values():
                self.finished += [out.request_id for out in reply.outputs if out.finished]
                self.errors += [out for out in reply.outputs if str(out.finish_reason) == "error"]
        self.step_ms.append(1000 * (time.perf_counter() - began))
        return output

    def drain(self, steps=5000):
        for _ in range(steps):
            if not self.scheduler.has_unfinished_requests():
                return
            self.step()
        raise AssertionError(f"requests remain after {steps} steps")

    def counted(self, name, **labels):
        """The sum of the hook's series that have these labels."""
        metrics = self.scheduler.gpusa_start.metrics
        metrics.settle(0)
        samples = (s for family in metrics.registry.collect() for s in family.samples)
        return sum(
            s.value
            for s in samples
            if s.name == f"gpusa_{name}" and labels.items() <= s.labels.items()
        )
