"""vLLM's real scheduler, with the model's part played by a loop that returns token 5."""

import inspect
import itertools
import random
import time
from collections import deque
from typing import NamedTuple
from unittest import mock

import torch
from vllm import config as configs
from vllm.lora.request import LoRARequest
from vllm.multimodal.inputs import MultiModalFeatureSpec, MultiModalKwargsItem, PlaceholderRange
from vllm.platforms import current_platform
from vllm.pooling_params import PoolingParams
from vllm.sampling_params import SamplingParams
from vllm.utils.hashing import sha256
from vllm.v1 import kv_cache_interface as kv
from vllm.v1.core import single_type_kv_cache_manager as managers
from vllm.v1.core.encoder_cache_manager import EncoderCacheManager
from vllm.v1.core.kv_cache_utils import get_request_block_hasher, init_none_hash
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.outputs import DraftTokenIds, ModelRunnerOutput
from vllm.v1.request import Request
from vllm.v1.structured_output import StructuredOutputManager

from gpusa.online import warm_up

LONGEST, WINDOW = 16384, 128
OLDEST = hasattr(kv, "KVCacheGroupSpec")


class Server(NamedTuple):
    """How vLLM is configured."""

    slots: int = 4
    budget: int = 2048
    blocks: int = 4096
    block: int = 16
    overlap: bool = False
    policy: str = "fcfs"
    threshold: int = 0
    chunked: bool = True
    layers: tuple = ("full",)  # a cache group for each of "full", "sliding" and "mamba"
    loras: int = 0
    drafts: int = 0
    lookahead: int = 0  # of the drafter, in a prompt
    encoder: int = 0  # tokens of its budget and of its cache
    whole_images: bool = False
    connector: str | None = None  # its role
    pooling: bool = False
    stages: int = 1  # of a pipeline
    newer: tuple = ()  # (name, value) of the scheduler's settings that only a newer release has


def cache_group(kind, block):
    shape = {"block_size": block, "num_kv_heads": 1, "head_size": 1, "dtype": torch.float32}
    state = {"block_size": block, "shapes": ((1, 1),), "dtypes": (torch.float32,)}
    if OLDEST and kind == "mamba":
        return kv.KVCacheGroupSpec([kind], kv.MambaSpec(**state, mamba_cache_mode="align"))
    if OLDEST and kind == "sliding":
        return kv.KVCacheGroupSpec([kind], kv.SlidingWindowSpec(**shape, sliding_window=WINDOW))
    if OLDEST:
        return kv.KVCacheGroupSpec([kind], kv.FullAttentionSpec(**shape))
    if kind == "mamba":
        spec, manager = (
            kv.MambaSpec(**state),
            managers.MambaManager.config(enable_prefix_caching=True),
        )
    elif kind == "sliding":
        spec = kv.AttentionSpec(**shape)
        manager = managers.SlidingWindowManager.config(sliding_window=WINDOW)
    else:
        spec, manager = kv.AttentionSpec(**shape), managers.FullAttentionManager.config()
    return kv.KVCacheGroup({kind: spec}, manager, block)


# No model runs here, so the platform has no say: the CPU's would turn async scheduling off.
@mock.patch.object(current_platform, "check_and_update_config", lambda config: None)
def make_config(folder, scheduler_cls, server, settings):
    config = configs.VllmConfig(
        model_config=configs.ModelConfig(
            model=str(folder), max_model_len=LONGEST, skip_tokenizer_init=True, enforce_eager=True
        ),
        scheduler_config=configs.SchedulerConfig(
            max_num_seqs=server.slots,
            max_num_batched_tokens=server.budget,
            max_model_len=LONGEST,
            is_encoder_decoder=False,
            policy=server.policy,
            long_prefill_token_threshold=server.threshold,
            async_scheduling=server.overlap,
            scheduler_cls=scheduler_cls,
        ),
        cache_config=configs.CacheConfig(block_size=server.block, enable_prefix_caching=True),
        device_config=configs.DeviceConfig("cpu"),
        additional_config={"gpusa": settings},
    )
    # The rest is set afterwards, since vLLM would check it against a model that has the feature.
    scheduling = config.scheduler_config
    config.cache_config.num_gpu_blocks = server.blocks
    config.parallel_config.pipeline_parallel_size = server.stages
    scheduling.enable_chunked_prefill = server.chunked
    scheduling.disable_chunked_mm_input = server.whole_images
    for name, value in server.newer:
        if hasattr(scheduling, name):
            setattr(scheduling, name, value)
    if "mamba" in server.layers and OLDEST:
        config.cache_config.mamba_cache_mode = "align"
    if server.loras:
        config.lora_config = configs.LoRAConfig(max_loras=server.loras)
    if server.drafts:
        config.speculative_config = configs.SpeculativeConfig(
            model="ngram", num_speculative_tokens=server.drafts
        )
    if server.connector:
        config.kv_transfer_config = configs.KVTransferConfig(
            kv_connector="Connector",
            kv_connector_module_path="transfers",
            kv_role=server.connector,
            kv_load_failure_policy="recompute",
        )
    return config


class Rig:
    """Keywords are the fields of `Server`, and the hook's settings."""

    def __init__(self, folder, scheduler_cls="gpusa_vllm.Scheduler", **settings):
        warm_up()  # or the hook would start in vLLM's own order
        given = {name: settings.pop(name) for name in Server._fields if name in settings}
        self.server = server = Server(**given)
        config = make_config(folder, scheduler_cls, server, settings)
        init_none_hash(sha256)
        stats = list(inspect.signature(Scheduler).parameters)[-1]  # log_stats, or collect_stats
        groups = [cache_group(kind, server.block) for kind in server.layers]
        self.scheduler = config.scheduler_config.get_scheduler_cls()(
            vllm_config=config,
            kv_cache_config=kv.KVCacheConfig(server.blocks, [], groups),
            structured_output_manager=StructuredOutputManager(config),
            block_size=server.block,
            **{stats: True},
        )
        self.scheduler.max_num_encoder_input_tokens = server.encoder
        self.scheduler.encoder_cache_manager = EncoderCacheManager(server.encoder)
        self.scheduler.num_prefill_lookahead = server.lookahead
        self.started, self.finished, self.outputs = [], [], deque(maxlen=10_000)
        self.errors, self.token, self.accepted = [], 5, lambda drafts: drafts
        self.schedule_ms, self.step_ms = deque(maxlen=10_000), deque(maxlen=10_000)
        self._in_flight, self._depth = deque(), max(server.stages, 1 + server.overlap)
        self._random, self._ids = random.Random(0), itertools.count()

    def make(self, name=None, prompt=32, output=4, xargs=None, forced=True, **options):
        """Two more options are `lora`, an id, and `images`, each as (name, offset, length)."""
        tokens = (
            prompt if isinstance(prompt, list) else self._random.choices(range(9, 500), k=prompt)
        )
        given = {"sampling_params": None, "pooling_params": None}
        if self.server.pooling:
            given["pooling_params"] = PoolingParams(task="embed", extra_kwargs=xargs)
        else:
            sampling = SamplingParams(max_tokens=output, ignore_eos=forced, extra_args=xargs)
            given["sampling_params"] = sampling
        if lora := options.pop("lora", 0):
            given["lora_request"] = LoRARequest(f"adapter{lora}", lora, "/none")
        given["mm_features"] = [
            MultiModalFeatureSpec(
                MultiModalKwargsItem.dummy(), "image", image, PlaceholderRange(*at)
            )
            for image, *at in options.pop("images", ())
        ]
        hasher = get_request_block_hasher(self.server.block, sha256)
        return Request(
            name or f"r{next(self._ids)}", tokens, block_hasher=hasher, **given | options
        )

    def add(self, *arguments, **options):
        self.scheduler.add_request(request := self.make(*arguments, **options))
        return request

    def step(self, check=None):
        """`check` is given the step before it runs."""
        began = time.perf_counter()
        output = self.scheduler.schedule()
        self.schedule_ms.append(1000 * (time.perf_counter() - began))
        if not self.server.pooling:
            self.scheduler.get_grammar_bitmask(output)
        if check:
            check(output)
        self.outputs.append(output)
        self.started += [new.req_id for new in output.scheduled_new_reqs]
        self._in_flight.append((output, self._run(output)))
        if len(self._in_flight) == self._depth:
            self._land(*self._in_flight.popleft())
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

    def _run(self, output):
        ids, drafts = list(output.num_scheduled_tokens), output.scheduled_spec_decode_tokens
        ends = [not self.scheduler.requests[name].is_prefill_chunk for name in ids]
        reply = {"req_ids": ids}
        if self.server.pooling:
            reply["pooler_output"] = [torch.ones(1) if end else None for end in ends]
        else:
            made = (1 + self.accepted(len(drafts.get(name, ()))) for name in ids)
            reply["sampled_token_ids"] = [
                [self.token] * n * end for n, end in zip(made, ends, strict=True)
            ]
        if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:
            reply["req_id_to_index"] = {name: k for k, name in enumerate(ids)}
        return reply

    def _land(self, output, reply):
        scheduler = self.scheduler
        if scheduler.connector:
            reply["kv_connector_output"] = scheduler.connector.advance()
        for client in scheduler.update_from_output(output, ModelRunnerOutput(**reply)).values():
            self.finished += [out.request_id for out in client.outputs if out.finished]
            self.errors += [out for out in client.outputs if str(out.finish_reason) == "error"]
        if self.server.drafts and not self.server.overlap:
            names = [request.request_id for request in scheduler.running]
            names = [name for name in names if name in output.num_scheduled_tokens]
            drafts = [[self.token] * self.server.drafts for _ in names]
            scheduler.update_draft_token_ids(DraftTokenIds(names, drafts))
