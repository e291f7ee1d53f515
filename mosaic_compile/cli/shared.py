"""Flags and loading that several commands share."""

import argparse
from typing import Any

import torch

from mosaic_compile._extras import require
from mosaic_compile.errors import UsageError

DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_PROTOCOL_FLAGS = (
    "preset",
    "rank",
    "sigma",
    "rotation",
    "soundness",
    "depth",
    "activation_depth",
    "allow_insecure",
)
_GRAPH_FLAGS = ("include", "exclude", "policy", "pad_inputs", "pad_outputs", "pad_tokens", "pad_layers")


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a whole number above zero, not {text!r}")
    return int(text)


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("workers")
    group.add_argument(
        "--worker",
        dest="workers",
        action="append",
        metavar="URL",
        help="a URL or a device; repeatable (default: cpu)",
    )
    group.add_argument(
        "--sharding", choices=["matrix", "layer"], help="how workers share a model (default: matrix)"
    )


def add_protocol_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("protocol")
    group.add_argument("--preset", choices=["default", "paper"])
    group.add_argument("--rank", type=int, help="the LWE dimension (default: 1536)")
    group.add_argument("--sigma", type=float, help="the width of the noise (default: 0.5)")
    group.add_argument(
        "--no-rotation", dest="rotation", action="store_const", const=False, help="skip the rotation"
    )
    group.add_argument("--soundness", type=int, metavar="BITS", help="of the integrity check (default: 40)")
    group.add_argument("--depth", type=int, help="of the paper preset's weight masks (default: 3)")
    group.add_argument(
        "--activation-depth", type=int, metavar="DEPTH", help="of its activation masks (default: 1)"
    )
    group.add_argument(
        "--allow-insecure", action="store_const", const=True, help="accept settings with no estimate"
    )


def add_graph_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("layers")
    group.add_argument(
        "--include", action="append", metavar="GLOB", help="outsource only these modules; repeatable"
    )
    group.add_argument(
        "--exclude", action="append", metavar="GLOB", help="keep these modules local; repeatable"
    )
    group.add_argument(
        "--policy", choices=["all", "profitable"], help="which layers to outsource (default: all)"
    )
    for what in ("inputs", "outputs", "tokens", "layers"):
        group.add_argument(
            f"--pad-{what}", type=positive, metavar="N", help=f"round {what} up to a multiple of N"
        )


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The worker, protocol and layer flags that the user set, as options."""
    names = ("workers", "sharding", *_PROTOCOL_FLAGS, *_GRAPH_FLAGS)
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def load_pretrained(kind: str, name: str, **settings: Any) -> Any:
    """`transformers.<kind>.from_pretrained(name)`, with a short error."""
    transformers = require("transformers", "hf")
    transformers.logging.disable_progress_bar()
    try:
        return getattr(transformers, kind).from_pretrained(name, **{"trust_remote_code": False, **settings})
    except (OSError, ValueError) as error:
        cause = str(error).strip().splitlines()[0]
        raise UsageError(
            f"Cannot load {name!r} with {kind}: {cause} Give the name of a Hugging Face model, or its folder."
        ) from None
