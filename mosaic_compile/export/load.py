"""`mc.load`."""

import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mosaic_compile.capture.options import read_options
from mosaic_compile.errors import MosaicWarning, UsageError
from mosaic_compile.export.layers import restore_layers
from mosaic_compile.export.manifest import TRUSTED, read_manifest
from mosaic_compile.export.module import LanguageModel, LoadedModel
from mosaic_compile.export.reader import TensorInput, read_program
from mosaic_compile.export.tensor_file import map_tensors
from mosaic_compile.passes import pipeline
from mosaic_compile.protocol.parameters import require_flag
from mosaic_compile.runtime.client import Client, WorkerSpec

PROGRAM, STATE, TOKENIZER = "program.pt2", "state.safetensors", "tokenizer.json"
LOAD_OPTIONS = ("sharding", "mask_memory", "trusted_backend", "fuse")


def load(
    path: str | os.PathLike[str],
    workers: Sequence[WorkerSpec] | WorkerSpec | None = None,
    *,
    allow_insecure: bool = False,
    **options: Any,
) -> LoadedModel:
    """The module that an export's trusted folder holds. Like code, that folder must come from you.

    Args:
        path: The `trusted` folder.
        workers: As for `Client`; several share the model by layer. A worker that lacks a matrix gets it
            from the `untrusted` folder beside `path`. The default is a worker in this process.
        allow_insecure: Do not warn of an export whose settings have no recorded estimate of 128 bits.
        options: `mask_memory`, `trusted_backend` and `fuse`. The export has fixed all the others.
    """
    began = time.perf_counter()
    require_flag("allow_insecure", allow_insecure)
    for name in options.keys() - LOAD_OPTIONS:
        raise UsageError(
            f"mc.load has no option {name!r}: an export fixes the protocol, the layers and the padding. "
            f"The options are: workers, allow_insecure, {', '.join(LOAD_OPTIONS)}."
        )
    if options.get("sharding") == "matrix":
        raise UsageError(
            "An export keeps each weight whole, so workers can share it only by layer. Leave out sharding, "
            "or split each matrix inside one server by starting `mosaic-compile serve` under torchrun."
        )
    manifest = read_manifest(as_path(path), TRUSTED)
    protocol = dict(manifest.content["parameters"])
    protocol["allow_insecure"] |= allow_insecure
    client, settings = read_options(
        {"workers": workers, "sharding": "layer", **protocol, **options}, lambda given: Client(**given)
    )
    if client._parameters.weakness and not allow_insecure:
        warnings.warn(f"This export is {client._parameters.security}.", MosaicWarning, stacklevel=2)
    with torch.inference_mode(False), torch.no_grad():
        program, stored = read_program(manifest.verified(PROGRAM).read_bytes()), map_tensors(manifest, STATE)
        state = [_laid_out(stored[str(index)], traced) for index, traced in enumerate(program.state)]
        lowered = pipeline.lower(program.module, settings)
        layers = restore_layers(manifest, client)
    for name, reason in manifest.content["local_layers"].items():
        client._coverage.keep_local(name, reason)
    client._counters.add(setup_seconds=time.perf_counter() - began)
    kind = LanguageModel if manifest.content["generation"] else LoadedModel
    return kind(manifest, client, program, lowered, state, layers)


def as_path(path: object) -> Path:
    """Absolute, so that a later change of directory does not matter."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise UsageError(f"path must be the name of a folder, not {path!r}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _laid_out(tensor: Tensor, traced: TensorInput) -> Tensor:
    """The graph's views count on the order in memory that the tensor had. Most need no copy."""
    order = sorted(range(tensor.dim()), key=lambda dim: -(traced.strides[dim] or 0))
    return tensor.permute(order).contiguous().permute([order.index(dim) for dim in range(len(order))])
