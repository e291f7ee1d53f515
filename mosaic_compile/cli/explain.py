"""`mosaic-compile explain`."""

import argparse
import gc
import inspect
from pathlib import Path
from typing import Any

import torch

from mosaic_compile._extras import require
from mosaic_compile.cli import shared
from mosaic_compile.errors import UsageError
from mosaic_compile.report.explain import explain


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a Hugging Face name, folder or config.json; no weights are read"
    )
    parser.add_argument(
        "--tokens", type=shared.positive, default=1, metavar="N", help="in the call (default: 1)"
    )
    parser.add_argument("--round-trip-ms", type=float, default=1.0, metavar="MS", help="(default: 1)")
    parser.add_argument("--bandwidth-gbps", type=float, default=10.0, metavar="GBPS", help="(default: 10)")
    parser.add_argument("--json", action="store_true", help="print JSON instead of the table")
    parser.add_argument("--svg", type=Path, metavar="FILE", help="also draw the partitioned graph")
    shared.add_worker_flags(parser)
    shared.add_graph_flags(parser)
    shared.add_protocol_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    config = shared.load_pretrained("AutoConfig", arguments.model)
    transformers = require("transformers", "hf")
    kind = getattr(transformers, (config.architectures or [""])[0], None)
    with torch.device("meta"):
        model = (kind._from_config(config) if kind else transformers.AutoModel.from_config(config)).eval()
        inputs = _example_inputs(model, arguments.tokens)
    network = {"round_trip_ms": arguments.round_trip_ms, "bandwidth_gbps": arguments.bandwidth_gbps}
    gc.disable()  # Tracing a large model makes millions of objects that all stay alive.
    try:
        report = explain(model, example_kwargs=inputs, **network, **shared.given_options(arguments))
    finally:
        gc.enable()
    print(report.to_json() if arguments.json else report)
    if arguments.svg:
        arguments.svg.write_text(report.to_svg(), encoding="utf-8")


def _example_inputs(model: Any, tokens: int) -> dict[str, Any]:
    config, name = model.config, model.main_input_name
    if tokens > (positions := getattr(config, "max_position_embeddings", tokens)):
        raise UsageError(f"The model has {positions} positions. Give --tokens {positions} or fewer.")
    ids = torch.zeros(1, tokens, dtype=torch.long)
    inputs: dict[str, Any]
    if name == "input_ids":
        inputs = {name: ids}
    elif name == "pixel_values" and not config.is_encoder_decoder:
        side = getattr(config, "image_size", 224)
        inputs = {name: torch.zeros(1, getattr(config, "num_channels", 3), side, side, dtype=model.dtype)}
    elif name == "input_features" and hasattr(config, "num_mel_bins"):
        inputs = {
            name: torch.zeros(1, config.num_mel_bins, 2 * config.max_source_positions, dtype=model.dtype)
        }
    else:
        raise UsageError(
            f"Cannot make an example {name} for {type(model).__name__}. Call mc.explain with your own."
        )
    if config.is_encoder_decoder:
        inputs["decoder_input_ids"] = ids
    # As in generation, only the last position goes through the output head.
    wanted = {"logits_to_keep": 1, "use_cache": False}
    return inputs | {
        key: value for key, value in wanted.items() if key in inspect.signature(model.forward).parameters
    }
