"""`mc.export`."""

import collections
import dataclasses
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch._dynamo.eval_frame import OptimizedModule

from mosaic_compile._extras import require
from mosaic_compile.capture.audit import local_names, name_a_few
from mosaic_compile.capture.names import matrix_names, tensor_names
from mosaic_compile.capture.options import GRAPH_OPTIONS
from mosaic_compile.errors import MosaicWarning, UsageError
from mosaic_compile.export import causal, staging
from mosaic_compile.export.load import LOAD_OPTIONS, PROGRAM, STATE, TOKENIZER, as_path
from mosaic_compile.export.manifest import TRUSTED, UNTRUSTED, write_manifest
from mosaic_compile.export.masking import Weights, write_weights
from mosaic_compile.export.program import flatten, model_tensors, serialise, to_program
from mosaic_compile.export.reader import read_program
from mosaic_compile.export.tensor_file import save_tensors
from mosaic_compile.export.trace import for_inference, read_example, trace_example
from mosaic_compile.passes import pipeline, reasons
from mosaic_compile.passes.settings import Settings
from mosaic_compile.protocol.parameters import Parameters, require_flag
from mosaic_compile.runtime.coverage import layer_name, linear_weights
from mosaic_compile.runtime.pool import new_handle
from mosaic_compile.runtime.stats import Stats

_PROTOCOL_OPTIONS = tuple(field.name for field in dataclasses.fields(Parameters))
_GRAPH_OPTIONS = tuple(name for name in GRAPH_OPTIONS if name not in LOAD_OPTIONS)
_NO_PRODUCT = "its weight is read by an operation that is no matrix product"


def export(
    model: nn.Module,
    example_inputs: Tensor | Sequence[Any] | Mapping[str, Any] | None,
    path: str | os.PathLike[str],
    *,
    dynamic_shapes: Any = None,
    tokenizer: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> Stats:
    """Write `path/trusted` and `path/untrusted`, from which `mc.load` runs the model without its source.

    Args:
        model: A module on the CPU. It is captured in eval mode, and left as it was.
        example_inputs: A tensor, a tuple of arguments or a dictionary of keyword arguments. Their values
            are not stored. A causal language model from transformers needs none: given None, or only
            `input_ids` and `attention_mask`, it gets a KV cache, and any batch size and length.
        dynamic_shapes: As for `torch.export.export`. By default, every size that the model allows may vary.
        tokenizer: A transformers tokenizer, to store for `mosaic-compile generate`.
        overwrite: Replace an export at `path`.
        options: The protocol settings of `Client`, `include`, `exclude`, `policy` and the `pad_` options.

    Returns:
        What was outsourced and what was not. `client_bytes` and `worker_bytes` are the folders' sizes.
    """
    parameters, settings = read_export_options(options)
    require_flag("overwrite", overwrite)
    require("onnx", "onnx")
    model, destination = _require_model(model), as_path(path)
    settings.require_matches(matrix_names(model))
    files = {} if tokenizer is None else {TOKENIZER: _tokenizer_file(tokenizer)}
    with staging.staged(destination, overwrite) as folder, for_inference(model):
        traced, interface = _trace(model, example_inputs, dynamic_shapes)
        tensors, known = model_tensors(traced), tensor_names(model)
        names = {
            position: known.get(id(tensor), [str(spec.target).removeprefix("model.")])
            for position, (tensor, spec) in enumerate(
                zip(tensors, traced.graph_signature.input_specs, strict=False)
            )
        }
        analysis = pipeline.analyse(flatten(traced), names)
        plan = pipeline.plan(analysis, names, settings, parameters)
        rewritten = pipeline.rewritten(analysis, plan, settings, parameters)
        program, state, in_the_clear = to_program(traced, rewritten, tensors)
        files[PROGRAM] = serialise(program)
        # Whatever would stop `load` shows now, and not after the masking.
        pipeline.lower(read_program(files[PROGRAM]).module, Settings())
        local = _report(model, plan, names, tensors, in_the_clear)

        weights = Weights([[w.source(tensors) for w in group.weights] for group in plan.groups], parameters)
        staging.require_space(folder, weights.least_bytes + sum(tensor.nbytes for tensor in state))
        trusted, untrusted, began = folder / TRUSTED, folder / UNTRUSTED, time.perf_counter()
        for name, content in files.items():
            (trusted / name).write_bytes(content)
        save_tensors(trusted / STATE, {str(index): tensor for index, tensor in enumerate(state)})
        secret, public = write_weights(weights, trusted, untrusted)
        seconds, export_id = time.perf_counter() - began, new_handle()
        about = {"torch": str(torch.__version__), "parameters": dataclasses.asdict(parameters), **interface}
        write_manifest(trusted, TRUSTED, export_id, {**about, "local_layers": local, **secret})
        write_manifest(untrusted, UNTRUSTED, export_id, public)
        sizes = [sum(file.stat().st_size for file in half.iterdir()) for half in (trusted, untrusted)]
    counts = [source.parameters for source in weights.sources.values() if source.parameters]
    return Stats(
        weights_uploaded=len(counts),
        parameters_outsourced=sum(counts),
        setup_seconds=seconds,
        client_bytes=sizes[0],
        worker_bytes=sizes[1],
        local_layers=local,
        security=parameters.security,
    )


def read_export_options(options: Mapping[str, Any]) -> tuple[Parameters, Settings]:
    known = (*_PROTOCOL_OPTIONS, *_GRAPH_OPTIONS)
    for name in options.keys() - known:
        if name in ("workers", *LOAD_OPTIONS):
            raise UsageError(f"{name} is chosen when an export runs: pass it to mc.load.")
        raise UsageError(f"Unknown option {name!r}. The options are: {', '.join(known)}.")
    return (
        Parameters(**{name: options[name] for name in _PROTOCOL_OPTIONS if name in options}),
        Settings(**{name: options[name] for name in _GRAPH_OPTIONS if name in options}),
    )


def _require_model(model: Any) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise UsageError(f"mc.export takes a torch.nn.Module, not {type(model).__name__}.")
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        if not tensor.is_cpu:
            raise UsageError(
                f"{name} is on the {tensor.device} device. Load the model on the CPU to export it."
            )
    return model._orig_mod if isinstance(model, OptimizedModule) else model


def _tokenizer_file(tokenizer: Any) -> bytes:
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise UsageError(
            f"tokenizer must be a transformers tokenizer with a tokenizer.json, "
            f"not {type(tokenizer).__name__}."
        )
    return tokenizer.backend_tokenizer.to_str().encode()


def _trace(model: nn.Module, given: Any, shapes: Any) -> tuple[torch.export.ExportedProgram, dict[str, Any]]:
    """The captured model, and what the manifest says about calling it."""
    if causal.is_causal(model) and (
        given is None or read_example(model, given).inputs.keys() <= causal.INPUTS
    ):
        program, generation = causal.trace_causal(model)
        return program, {"positional": [], "generation": generation}
    example = read_example(model, given)
    return trace_example(model, example, shapes), {"positional": example.positional, "generation": None}


def _report(
    model: nn.Module,
    plan: pipeline.Plan,
    names: pipeline.Names,
    tensors: Sequence[Tensor],
    in_the_clear: Sequence[Tensor],
) -> dict[str, str]:
    """The layers that stay local, with the reasons. Whatever the user may not expect gets a warning."""
    local = {
        name: item.reason
        for item in plan.local
        if item.reason != reasons.ACTIVATIONS
        for name in local_names(item, names, tensors)
    }
    kept = set(map(id, in_the_clear))
    sent = {id(tensors[i]): names[i][0] for group in plan.groups for w in group.weights for i in w.inputs}
    explained = {id(tensors[i]) for item in plan.local for i in item.inputs if i in names}
    for name, weight in linear_weights(model).items():
        if id(weight) in kept - sent.keys() - explained:
            local.setdefault(layer_name(name), _NO_PRODUCT)
    notes: dict[str, list[str]] = collections.defaultdict(list)
    for name, reason in local.items():
        if reason not in reasons.EXPECTED:
            notes[f"Staying on the trusted side ({reason})"].append(name)
    for tensor in in_the_clear:
        if id(tensor) in sent and tensor.dim() > 1:
            note = "Outsourced, but also kept in the trusted folder, because the graph has another use for it"
            notes[note].append(layer_name(sent[id(tensor)]))
    for note, layers in notes.items():
        warnings.warn(f"{note}: {name_a_few(layers)}.", MosaicWarning, stacklevel=3)
    if not plan.groups:
        message = "No layer is outsourced: the trusted folder holds the whole model."
        warnings.warn(message, MosaicWarning, stacklevel=3)
    return local
