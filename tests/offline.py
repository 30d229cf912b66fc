"""Greedy generation by vLLM's `LLM` on a tiny model, with a real forward pass.

    python offline.py FEATURE FOLDER stock|sync|async

Under the hook, requests are also paused and cut at random, in a cache that is filled to the brim.
"""

import json
import random
import sys
from collections import Counter

import servers
import torch
import transformers
from safetensors.torch import save_file

SIZES = {
    "vocab_size": 512,
    "hidden_size": 256,
    "intermediate_size": 512,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "tie_word_embeddings": False,
    "initializer_range": 0.2,  # vLLM's dummy weights make nearly the same tokens from any prompt
}
IMAGE_SIDE, PATCH, RANK = 112, 8, 8
OPTIONS = {
    "lora": {"enable_lora": True, "max_loras": 2, "max_lora_rank": RANK},
    "ngram": {
        "speculative_config": {
            "method": "ngram",
            "num_speculative_tokens": 3,
            "prompt_lookup_max": 2,
            "prompt_lookup_min": 1,
        }
    },
    "images": {"limit_mm_per_prompt": {"image": 2}},
    "sliding": {"num_gpu_blocks_override": 40},
}


def save_model(feature, folder):
    transformers.set_seed(0)
    servers.save_model(folder)
    config = transformers.LlamaConfig(**SIZES)
    build = transformers.AutoModelForCausalLM.from_config
    if feature == "sliding":
        kinds = ["sliding_attention", "full_attention"]
        config = transformers.Gemma3TextConfig(
            **SIZES, head_dim=64, sliding_window=64, layer_types=kinds
        )
    elif feature == "images":
        config, build = with_vision(config, folder), transformers.Idefics3ForConditionalGeneration
    build(config).save_pretrained(folder)
    for adapter in range(1, 5) if feature == "lora" else ():
        save_adapter(folder / f"adapter{adapter}")
    return folder


def with_vision(text, folder):
    """Of vLLM's multimodal models, this one can be imported without torchvision."""
    side = {"longest_edge": IMAGE_SIDE}
    images = transformers.Idefics3ImageProcessor(
        size=side, max_image_size=side, do_image_splitting=False
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens(["<global-img>"], special_tokens=True)
    processor = transformers.Idefics3Processor(images, tokenizer, (IMAGE_SIDE // PATCH // 2) ** 2)
    processor.save_pretrained(folder)
    text.vocab_size = len(tokenizer)
    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_attention_heads": 2}
    vision = {**sizes, "num_hidden_layers": 1, "image_size": IMAGE_SIDE, "patch_size": PATCH}
    return transformers.Idefics3Config(
        vision_config=vision,
        text_config=text,
        image_token_id=tokenizer.convert_tokens_to_ids("<image>"),
        pad_token_id=0,
    )


def save_adapter(folder):
    folder.mkdir()
    name, size = "base_model.model.model.layers.0.self_attn.v_proj", SIZES["hidden_size"]
    shapes = {"lora_A": (RANK, size), "lora_B": (size, RANK)}
    weights = {f"{name}.{half}.weight": torch.randn(shape) / 4 for half, shape in shapes.items()}
    save_file(weights, folder / "adapter_model.safetensors")
    config = {"r": RANK, "lora_alpha": RANK, "target_modules": ["v_proj"], "peft_type": "LORA"}
    (folder / "adapter_config.json").write_text(json.dumps(config))


def prompts(feature):
    from PIL import Image

    rng = random.Random(0)
    for k in range(12):
        tokens = rng.choices(range(3, 500), k=200 - 15 * k)
        if feature != "images" or not k % 3:
            yield {"prompt_token_ids": tokens}
            continue
        words, side = [f"w{token % 100}" for token in tokens], IMAGE_SIDE
        images = [
            Image.frombytes("RGB", (side, side), rng.randbytes(3 * side**2)) for _ in range(k % 3)
        ]
        for _ in images:
            words.insert(rng.randrange(30), "<image>")
        yield {"prompt": " ".join(words), "multi_modal_data": {"image": images}}


def meddle(scheduler):
    scheduler.wait_for_plan()
    dispatcher, rng, seen = scheduler.gpusa.dispatcher, random.Random(1), Counter()
    decide = dispatcher.decide

    def at_random(now):
        decision = decide(now)
        streams = [t for t in scheduler.gpusa.roster.seqs.values() if t.resident and t.generated]
        paused = [t for t in streams[1:] if rng.random() < 0.3]
        cut = {t: min(n, rng.randint(1, 70)) for t, n in decision.chunks.items()}
        seen.update(paused=len(paused), evicted=len(decision.evicted), cut=cut != decision.chunks)
        return decision._replace(chunks=cut, paused=paused)

    dispatcher.decide = at_random
    return seen


def main(feature, folder, mode):
    from vllm import LLM, SamplingParams
    from vllm.lora.request import LoRARequest
    from vllm.platforms import current_platform

    update = current_platform.check_and_update_config

    def keep_async(config):  # the CPU platform turns it off, as it gains nothing there
        update(config)
        config.scheduler_config.async_scheduling = mode == "async"

    current_platform.check_and_update_config = keep_async
    limits = {"max_model_len": 512, "max_num_seqs": 6, "block_size": 32}
    options = {"num_gpu_blocks_override": 20, "dtype": "float32", **limits, **OPTIONS[feature]}
    hook = None if mode == "stock" else "gpusa_vllm.Scheduler"
    llm = LLM(folder, enforce_eager=True, scheduler_cls=hook, **options)
    scheduler = llm.llm_engine.engine_core.engine_core.scheduler
    seen, steps = meddle(scheduler) if hook else {}, []
    if hook:
        timing = scheduler.gpusa.dispatcher.timing
        observe = timing.observe
        timing.observe = lambda step, ms: (steps.append(step), observe(step, ms))
    adapters = [LoRARequest(f"a{k}", k, f"{folder}/adapter{k}") for k in range(1, 5)] * 3
    outputs = llm.generate(
        list(prompts(feature)),
        SamplingParams(temperature=0, max_tokens=60, ignore_eos=True),
        lora_request=adapters if feature == "lora" else None,
    )
    result = {"tokens": [list(output.outputs[0].token_ids) for output in outputs], "seen": seen}
    result["groups"] = len(scheduler.kv_cache_config.kv_cache_groups)
    if hook:
        model = scheduler.gpusa.dispatcher.timing.model
        result |= {"drafts": model.drafts, "encoded": sum(step.encoder_tokens for step in steps)}
        result["adapters"] = len(llm.llm_engine.list_loras()) if feature == "lora" else 0
        result["summary"] = scheduler.gpusa_start.metrics.summary()
        result["bases"] = [base.__name__ for base in type(scheduler).__mro__]
    print("RESULT", json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
