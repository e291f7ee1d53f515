"""`mosaic-compile export`."""

import argparse
import warnings
from typing import Any

import torch

from mosaic_compile._extras import require
from mosaic_compile.cli import shared
from mosaic_compile.cli.generate import kept_local, print_lines
from mosaic_compile.errors import MosaicWarning, UsageError
from mosaic_compile.export.causal import is_causal
from mosaic_compile.export.load import as_path
from mosaic_compile.export.manifest import TRUSTED, UNTRUSTED
from mosaic_compile.export.save import export, read_export_options
from mosaic_compile.export.staging import require_destination
from mosaic_compile.report.units import in_bytes


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a Hugging Face text model, by name or folder")
    parser.add_argument("path", metavar="PATH", help="a new folder, for PATH/trusted and PATH/untrusted")
    parser.add_argument("--overwrite", action="store_true", help="replace an export at PATH")
    parser.add_argument("--dtype", choices=shared.DTYPES, help="(default: that of the checkpoint)")
    shared.add_graph_flags(parser)
    shared.add_protocol_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    options, path = shared.given_options(arguments), as_path(arguments.path)
    # Loading a model can take minutes, so these mistakes show first.
    read_export_options(options)
    require_destination(path, arguments.overwrite)
    require("onnx", "onnx")
    dtype = shared.DTYPES.get(arguments.dtype, "auto")
    model = shared.load_pretrained(_model_class(arguments.model), arguments.model, dtype=dtype)
    if model.main_input_name != "input_ids" or model.config.is_encoder_decoder:
        raise UsageError(
            f"This command knows the inputs of causal language models and text encoders, but not those of "
            f"{type(model).__name__}. Call mc.export with example inputs."
        )
    tokenizer = shared.load_pretrained("AutoTokenizer", arguments.model)
    example = None if is_causal(model) else _text_inputs(tokenizer)
    if not hasattr(tokenizer, "backend_tokenizer"):
        message = f"{type(tokenizer).__name__} has no tokenizer.json, so the export holds no tokenizer."
        warnings.warn(message, MosaicWarning, stacklevel=2)
        tokenizer = None
    stats = export(model, example, path, tokenizer=tokenizer, overwrite=arguments.overwrite, **options)
    print_lines(
        {
            "Trusted": f"{path / TRUSTED}: {in_bytes(stats.client_bytes)}, to keep secret",
            "Untrusted": f"{path / UNTRUSTED}: {in_bytes(stats.worker_bytes)}",
            "Outsourced": f"{stats.weights_uploaded} weights, {stats.parameters_outsourced:,} parameters",
            "Kept local": kept_local(stats),
            "Time": f"{stats.setup_seconds:.1f} s masking weights",
            "Security": stats.security,
        }
    )


def _model_class(name: str) -> str:
    """The class that the checkpoint was saved from, so that its head is kept."""
    saved = shared.load_pretrained("AutoConfig", name).architectures or ()
    transformers = require("transformers", "hf")
    for kind in saved:
        found = getattr(transformers, kind, None)
        if isinstance(found, type) and issubclass(found, transformers.PreTrainedModel):
            return kind
    return "AutoModel"


def _text_inputs(tokenizer: Any) -> dict[str, torch.Tensor]:
    """The tensors that the tokenizer gives, for any text."""
    return {name: torch.zeros(2, 7, dtype=torch.long) + (name == "attention_mask") for name in tokenizer("a")}
