"""`mosaic-compile generate`."""

import argparse
import time
from typing import Any

import torch

from mosaic_compile.capture.options import read_options
from mosaic_compile.capture.wrap import compile
from mosaic_compile.cli import shared
from mosaic_compile.errors import UsageError
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.report.units import in_bytes
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.stats import Stats


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a Hugging Face causal model, by name or folder")
    parser.add_argument("--prompt", required=True)
    parser.add_argument(
        "--max-new-tokens", type=shared.positive, default=32, metavar="N", help="(default: 32)"
    )
    parser.add_argument("--dtype", choices=shared.DTYPES, help="(default: that of the checkpoint)")
    shared.add_worker_flags(parser)
    shared.add_graph_flags(parser)
    shared.add_protocol_flags(parser)


def run(arguments: argparse.Namespace) -> None:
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


def print_stats(client: Client, tokens: int, seconds: float) -> None:
    stats: Stats = client.stats()
    workers = [
        m.name + (" (in this process: no isolation)" if m.worker.in_process else "")
        for m in client._pool.members
    ]
    local = [f"{name}: {reason}" for name, reason in stats.local_layers.items()]
    lines = {
        "Outsourced": f"{stats.weights_uploaded} weights, {stats.parameters_outsourced:,} parameters",
        "Kept local": "\n              ".join(local) or "no linear layer",
        "Workers": ", ".join(workers),
        "Bytes": f"{in_bytes(stats.bytes_uploaded)} uploaded once, then {in_bytes(stats.bytes_sent)} sent and "
        f"{in_bytes(stats.bytes_received)} received",
        "Checks": f"{stats.checks_passed:,} passed, in {stats.round_trips:,} round trips",
        "Time": f"{seconds:.1f} s for {tokens} tokens, compiling included: {stats.setup_seconds:.1f} s masking weights, "
        f"{stats.masking_seconds:.1f} s masking, {stats.waiting_seconds:.1f} s waiting, "
        f"{stats.unmasking_seconds:.1f} s unmasking",
        "CPU kernels": kernels_for(torch.device("cpu")).name,
        "Security": stats.security,
    }
    print("", *(f"{label:<14}{text}" for label, text in lines.items()), sep="\n")
