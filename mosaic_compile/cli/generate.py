"""`mosaic-compile generate`."""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import torch

from mosaic_compile._extras import require
from mosaic_compile.capture.options import read_options
from mosaic_compile.capture.wrap import compile
from mosaic_compile.cli import shared
from mosaic_compile.errors import UsageError
from mosaic_compile.export.load import TOKENIZER, load
from mosaic_compile.export.manifest import MANIFEST, TRUSTED, read_manifest
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.report.units import in_bytes
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.stats import Stats

_INDENT = 14


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a Hugging Face causal model, by name or folder, or an export"
    )
    parser.add_argument("--prompt", required=True)
    parser.add_argument(
        "--max-new-tokens", type=shared.positive, default=32, metavar="N", help="(default: 32)"
    )
    parser.add_argument("--dtype", choices=shared.DTYPES, help="(default: that of the checkpoint)")
    shared.add_worker_flags(parser)
    shared.add_graph_flags(parser)
    shared.add_protocol_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    path = Path(arguments.model)
    if os.path.isdir(path / TRUSTED):
        _run_export(path / TRUSTED, arguments)
    elif os.path.exists(path / MANIFEST) and not os.path.exists(path / "config.json"):
        _run_export(path, arguments)
    else:
        _run_pretrained(arguments)


def _run_export(path: Path, arguments: argparse.Namespace) -> None:
    options = shared.given_options(arguments)
    fixed = sorted(options.keys() - {"workers", "sharding", "allow_insecure"}) + ["dtype"] * bool(
        arguments.dtype
    )
    if fixed:
        raise UsageError(f"An export has fixed its {fixed[0]}. Set that with `mosaic-compile export`.")
    manifest = read_manifest(path, TRUSTED)
    if not manifest.content["generation"]:
        raise UsageError(f"{path} holds no causal language model with a KV cache. Run it with mc.load.")
    if TOKENIZER not in manifest.files:
        raise UsageError(f"{path} holds no tokenizer. Export again with mc.export(..., tokenizer=tokenizer).")
    file = str(manifest.verified(TOKENIZER))
    tokenizer = require("transformers", "hf").PreTrainedTokenizerFast(tokenizer_file=file)
    ids = encode_prompt(tokenizer, arguments, manifest.content["generation"]["positions"])
    began = time.perf_counter()
    model: Any = load(path, **options)
    out = model.generate(ids, max_new_tokens=arguments.max_new_tokens)
    print(tokenizer.decode(out[0], skip_special_tokens=True))
    weights = sum(entry["parameters"] > 0 for entry in manifest.content["weights"].values())
    print_stats(model.client, out.shape[1] - ids.shape[1], time.perf_counter() - began, weights)


def _run_pretrained(arguments: argparse.Namespace) -> None:
    client, settings = read_options(shared.given_options(arguments), lambda options: Client(**options))
    dtype = shared.DTYPES.get(arguments.dtype, "auto")
    model = shared.load_pretrained("AutoModelForCausalLM", arguments.model, dtype=dtype)
    tokenizer = shared.load_pretrained("AutoTokenizer", arguments.model)
    ids = encode_prompt(tokenizer, arguments, getattr(model.config, "max_position_embeddings", None))
    compile(model, client=client, dynamic=True, **vars(settings))
    began = time.perf_counter()
    out = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=arguments.max_new_tokens,
        do_sample=False,
        pad_token_id=tokenizer.eos_token_id,
    )
    print(tokenizer.decode(out[0], skip_special_tokens=True))
    print_stats(client, out.shape[1] - ids.shape[1], time.perf_counter() - began)


def encode_prompt(tokenizer: Any, arguments: argparse.Namespace, positions: int | None) -> torch.Tensor:
    """The prompt's ids [1, tokens], if the model has room for them and for the new tokens."""
    ids = tokenizer(arguments.prompt, return_tensors="pt", verbose=False).input_ids
    if not ids.shape[1]:
        raise UsageError(
            "The prompt has no tokens. Give some text with --prompt, and a model that has a tokenizer."
        )
    if positions and ids.shape[1] + arguments.max_new_tokens > positions:
        raise UsageError(
            f"The prompt's {ids.shape[1]} tokens and {arguments.max_new_tokens} new ones exceed the model's "
            f"{positions} positions. Shorten the prompt, or lower --max-new-tokens."
        )
    return ids


def print_stats(client: Client, tokens: int, seconds: float, exported_weights: int | None = None) -> None:
    stats: Stats = client.stats()
    workers = [
        m.name + (" (in this process: no isolation)" if m.worker.in_process else "")
        for m in client._pool.members
    ]
    weights, included, setup = stats.weights_uploaded, "compiling", "masking weights"
    if exported_weights is not None:
        weights, included, setup = exported_weights, "loading", "loading"
    lines = {
        "Outsourced": f"{weights} weights, {stats.parameters_outsourced:,} parameters",
        "Kept local": kept_local(stats),
        "Workers": ", ".join(workers),
        "Bytes": f"{in_bytes(stats.bytes_uploaded)} uploaded once, then "
        f"{in_bytes(stats.bytes_sent)} sent and {in_bytes(stats.bytes_received)} received",
        "Checks": f"{stats.checks_passed:,} passed, in {stats.round_trips:,} round trips",
        "Time": f"{seconds:.1f} s for {tokens} tokens, {included} included: "
        f"{stats.setup_seconds:.1f} s {setup}, {stats.masking_seconds:.1f} s masking, "
        f"{stats.waiting_seconds:.1f} s waiting, {stats.unmasking_seconds:.1f} s unmasking",
        "CPU kernels": kernels_for(torch.device("cpu")).name,
        "Security": stats.security,
    }
    print()
    print_lines(lines)


def kept_local(stats: Stats) -> str:
    return "\n".join(f"{name}: {reason}" for name, reason in stats.local_layers.items()) or "no linear layer"


def print_lines(lines: dict[str, str]) -> None:
    for label, text in lines.items():
        print(label.ljust(_INDENT) + text.replace("\n", "\n" + " " * _INDENT))
