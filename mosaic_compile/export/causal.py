"""Captures a causal language model from transformers, with its KV cache as plain tensors."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.utils import _pytree as pytree

from mosaic_compile._extras import require
from mosaic_compile.errors import UsageError
from mosaic_compile.export.program import model_tensors
from mosaic_compile.export.trace import trace

INPUTS = frozenset({"input_ids", "attention_mask"})
_NO_CACHE = "To export it without one, call mc.export with use_cache=False among the example inputs."


def is_causal(model: Any) -> bool:
    generates = callable(getattr(model, "can_generate", None)) and model.can_generate()
    return generates and not model.config.is_encoder_decoder and model.main_input_name == "input_ids"


def trace_causal(model: Any) -> tuple[ExportedProgram, dict[str, Any]]:
    """One graph for prompts and for single tokens, and what the manifest says about generating."""
    step = _Step(model)
    try:
        cache = model(input_ids=torch.zeros(1, 1, dtype=torch.long), use_cache=True).cache
        pairs = [(layer.keys, layer.values) for layer in cache.layers]
        past = pytree.tree_map(lambda x: x.new_zeros(3, x.shape[1], 4, x.shape[3]), pairs)
    except (AttributeError, IndexError, TypeError):
        raise UsageError(f"{type(model).__name__} has no plain key-value cache. {_NO_CACHE}") from None
    inputs = _inputs(torch.zeros(3, 5, dtype=torch.long), past) | {"keep": torch.arange(2)}
    varies = Dim.DYNAMIC
    shapes: dict[str, Any] = {name: [varies] * x.dim() for name, x in inputs.items() if name != "past"}
    shapes["past"] = pytree.tree_map(lambda _: {0: varies, 2: varies}, past)
    program = trace(step, inputs, {name: shapes[name] for name in inputs})
    _compare(model, program, past)
    config, generation = model.config.get_text_config(decoder=True), model.generation_config
    stops = generation.eos_token_id
    stops = [] if stops is None else [stops] if isinstance(stops, int) else list(stops)
    return program, {
        "positions": getattr(config, "max_position_embeddings", None),
        "stop_tokens": stops,
        "pad_token": next(token for token in (generation.pad_token_id, *stops, 0) if token is not None),
    }


class _Step(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self._caches = model, require("transformers.cache_utils", "hf")
        base = model.get_base_model() if hasattr(model, "get_base_model") else model
        self._takes = set(inspect.signature(base.forward).parameters)

    def forward(self, inputs: dict[str, Any]) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        # Sliding windows keep their whole past here, and the attention mask hides the rest.
        cache = self._caches.DynamicCache()
        for keys, values in inputs["past"]:
            layer = self._caches.DynamicLayer()
            layer.keys, layer.values, layer.device, layer.is_initialized = keys, values, keys.device, True
            cache.layers.append(layer)
        optional = {"position_ids": inputs["position_ids"], "logits_to_keep": inputs["keep"]}
        logits = self.model(
            input_ids=inputs["input_ids"],
            attention_mask=torch.cat([inputs["past_mask"], inputs["mask"]], 1),
            use_cache=True,
            **{"past_key_values" if "past_key_values" in self._takes else "cache": cache},
            **{name: value for name, value in optional.items() if name in self._takes},
        ).logits
        if "logits_to_keep" not in self._takes:
            logits = logits[:, inputs["keep"]]
        return logits, [(layer.keys, layer.values) for layer in cache.layers]


def _inputs(ids: Tensor, past: list[tuple[Tensor, Tensor]]) -> dict[str, Any]:
    (batch, tokens), seen = ids.shape, past[0][0].shape[2]
    return {
        "input_ids": ids,
        "mask": torch.ones_like(ids),
        "past_mask": ids.new_ones(batch, seen),
        "position_ids": torch.arange(seen, seen + tokens).repeat(batch, 1),
        "keep": torch.arange(tokens),
        "past": past,
    }


def _compare(model: Any, program: ExportedProgram, past: list[tuple[Tensor, Tensor]]) -> None:
    """Tracing assumes that no size is 0 or 1. Generating needs both, so the graph is tried on them."""
    ids, tensors, parts = torch.tensor([[3, 1, 4, 2]]), model_tensors(program), []
    expected, past = model(input_ids=ids).logits, pytree.tree_map(lambda x: x[:1, :, :0], past)
    problem = f"The captured graph of {type(model).__name__} does not match the model when it uses a cache."
    try:
        for part in ids.split(3, 1):
            results = program.graph_module(*tensors, *pytree.tree_leaves(_inputs(part, past)))
            logits, past = pytree.tree_unflatten(results, program.call_spec.out_spec)
            parts.append(logits)
        error = (torch.cat(parts, 1) - expected).double().norm()
    except (RuntimeError, IndexError) as failure:
        raise UsageError(f"{problem} {_NO_CACHE}") from failure
    if not error <= (0.1 if past[0][0].element_size() == 2 else 1e-3) * expected.double().norm():
        raise UsageError(f"{problem} {_NO_CACHE}")
