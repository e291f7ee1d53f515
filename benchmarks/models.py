"""Whole-model timings: `python benchmarks/models.py {block,gpt2,long}`. Needs the `hf` extra."""

import argparse
import copy
import resource
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import transformers

import mosaic_compile as mc
from mosaic_compile.bench.timing import TimedWorker, in_turn, timed


def compare(
    label: str, calls: dict[str, Callable[[], object]], worker: TimedWorker, repeat: int, seconds: float
) -> None:
    """Times `calls` (fp32, bf16 and mosaic) in turn, and prints the ratios and the spread of single calls."""
    singles: list[float] = []
    jobs = {name: partial(lambda name: {name: timed(calls[name], repeat)}, name) for name in ("fp32", "bf16")}
    jobs["mosaic"] = partial(worker.split, lambda: singles.append(timed(calls["mosaic"])), repeat)
    t = in_turn(jobs, seconds)
    ratios = ", ".join(f"{name} {t[name] / t['fp32']:.2f}×" for name in ("bf16", "total", "client", "worker"))
    median, tail = np.percentile(singles, [50, 99]) * 1e3
    print(f"{label}: FP32 {t['fp32'] * 1e3:.1f} ms; {ratios}", flush=True)
    print(
        f"  {len(singles)} outsourced calls: median {median:.1f} ms, 99th percentile {tail:.1f} ms",
        flush=True,
    )


def variants(model: torch.nn.Module, worker: TimedWorker) -> tuple[dict[str, torch.nn.Module], mc.Client]:
    """The model in FP32, in BF16, and outsourced; the last shares the FP32 weights."""
    client, shared = mc.Client(worker), {id(weight): weight for weight in model.parameters()}
    halves = {id(weight): torch.nn.Parameter(weight.bfloat16()) for weight in model.parameters()}
    outsourced = mc.compile(copy.deepcopy(model, shared), client=client)
    return {"fp32": model, "bf16": copy.deepcopy(model, halves), "mosaic": outsourced}, client


def decoder(
    model: Any, prompt: dict[str, torch.Tensor], token: dict[str, torch.Tensor]
) -> Callable[[], None]:
    """One decoding step after the prompt, at a context that does not grow."""
    cache = model(**prompt, use_cache=True).cache

    def step() -> None:
        model(**token, cache=cache, use_cache=True)
        cache.crop(-1)

    for _ in range(3):  # The first steps compile.
        step()
    return step


def block() -> None:
    config = transformers.LlamaConfig(
        hidden_size=8192,
        intermediate_size=28672,
        num_attention_heads=64,
        num_key_value_heads=8,
        num_hidden_layers=1,
        vocab_size=8,
    )
    worker, x = TimedWorker(), torch.randn(1, 512, 8192)
    models, client = variants(transformers.LlamaModel(config).eval(), worker)

    def embedded(model: Any, tokens: int) -> dict[str, torch.Tensor]:
        return {"inputs_embeds": x[:, :tokens].to(model.dtype)}

    steps = {name: decoder(model, embedded(model, 16), embedded(model, 1)) for name, model in models.items()}
    print(f"Masking the weights: {client.stats().setup_seconds:.1f} s")
    compare("Llama-3-70B block, decode", steps, worker, repeat=32, seconds=20)
    prefills = {
        name: partial(model, **embedded(model, 512), use_cache=False) for name, model in models.items()
    }
    prefills["mosaic"]()
    compare("Llama-3-70B block, 512 tokens", prefills, worker, repeat=1, seconds=8)


def gpt2() -> None:
    worker, ids = TimedWorker(), torch.arange(32)[None]
    models, client = variants(
        transformers.AutoModelForCausalLM.from_pretrained("openai-community/gpt2"), worker
    )
    steps = {
        name: decoder(model, {"input_ids": ids}, {"input_ids": ids[:, :1]}) for name, model in models.items()
    }
    print(f"Masking the weights: {client.stats().setup_seconds:.1f} s")
    compare("GPT-2, decode", steps, worker, repeat=64, seconds=20)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def long() -> None:
    """The peak is that of the whole process, so the runs go from short to long."""
    layer = mc.compile(torch.nn.Linear(8192, 8192, bias=False), dynamic=True)
    print(f"Loaded: peak {peak_bytes() / 1e6:.0f} MB")
    layer(torch.randn(2, 8192))
    print(
        f"Masked: peak {peak_bytes() / 1e6:.0f} MB, "
        f"{(mc.stats().client_bytes + mc.stats().worker_bytes) / 1e6:.0f} MB kept"
    )
    for tokens in (512, 1024, 5120):
        x = torch.randn(tokens, 8192)
        seconds = timed(partial(layer, x))
        print(
            f"{tokens} tokens: {seconds / tokens * 1e3:.2f} ms a token; peak {peak_bytes() / 1e6:.0f} MB, "
            f"of which input and output {2 * x.nbytes / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    benchmarks = {function.__name__: function for function in (block, gpt2, long)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    with torch.no_grad():
        benchmarks[parser.parse_args().benchmark]()
