"""What `mc.load` returns."""

import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.fx import GraphModule
from torch.utils import _pytree as pytree

from mosaic_compile.errors import UsageError
from mosaic_compile.export.manifest import Manifest
from mosaic_compile.export.output import Output, plain
from mosaic_compile.export.reader import Program, TensorInput
from mosaic_compile.passes import ops
from mosaic_compile.protocol.parameters import require_number
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.layer import Layer
from mosaic_compile.runtime.stats import Stats

Cache = Sequence[tuple[Tensor, Tensor]]
_RESIZE = "To allow other sizes, export with dynamic_shapes, and an example in which those sizes are above 1."


class LoadedModel(nn.Module):
    """Takes the arguments that the model was exported with. Threads may share it."""

    def __init__(
        self,
        manifest: Manifest,
        client: Client,
        program: Program,
        lowered: GraphModule,
        state: Sequence[Tensor],
        layers: Sequence[Layer],
    ) -> None:
        super().__init__()
        self.client, self.training = client, False
        self._manifest, self._graph, self._state, self._layers = manifest, lowered.forward, state, layers
        self._example, self._results = program.inputs, program.results
        named, self._structure = pytree.tree_flatten_with_path(program.inputs)
        self._leaves = [(f"{path[0].key}{pytree.keystr(path[1:])}", leaf) for path, leaf in named]  # type: ignore[attr-defined]
        self._guards = {text: compile(text, "<guard>", "eval") for text in program.guards}

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        positional = self._manifest.content["positional"]
        if len(args) > len(positional):
            self._refuse(f"it takes {len(positional)} by position, not {len(args)}")
        given = dict(zip(positional, args, strict=False))
        for name in kwargs:
            if name in given or name not in self._example:
                self._refuse(f"{name!r} is given twice" if name in given else f"it has no input {name!r}")
        given |= kwargs
        for name in self._example.keys() - given.keys():
            if not isinstance(self._example[name], int | float | str | None):
                self._refuse(f"{name!r} is missing")
        return self._run({name: given.get(name, example) for name, example in self._example.items()})

    def stats(self) -> Stats:
        """`Client.stats` for this model's client."""
        return self.client.stats()

    def extra_repr(self) -> str:
        return f"export={self._manifest.export}, client={self.client!r}"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError("A loaded model holds secrets, and cannot be copied or pickled. Call mc.load again.")

    def _run(self, inputs: dict[str, Any]) -> Any:
        leaves = self._checked(plain(inputs, "An input"))
        with torch.no_grad(), torch.autocast("cpu", enabled=False), ops.bound(self._layers):
            results = self._graph(*self._state, *leaves)
        return plain(pytree.tree_unflatten(results, self._results), "The output", Output)

    def _checked(self, inputs: dict[str, Any]) -> list[Any]:
        """The flat inputs, if the graph is valid for them."""
        try:
            leaves = self._structure.flatten_up_to(inputs)
        except ValueError as error:
            self._refuse(f"they are nested in another way ({error})")
        for (name, traced), leaf in zip(self._leaves, leaves, strict=True):
            if problem := _mismatch(traced, leaf):
                self._refuse(f"{name} {problem}")
        scope = {"L": {"inputs": inputs}, "math": math, "torch": torch}
        for text, guard in self._guards.items():
            try:
                holds = eval(guard, scope)
            except ZeroDivisionError:
                holds = False
            if not holds:
                condition = re.sub(r"L\['inputs'\]\['(\w+)'\]", r"\1", text).replace(".size()", ".shape")
                self._refuse(f"its graph is right only if {condition}", _RESIZE)
        return [leaf.contiguous() if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def _refuse(self, problem: str, advice: str = "") -> NoReturn:
        advice = advice or f"Its inputs are: {', '.join(self._example)}."
        raise UsageError(f"These inputs do not fit the export: {problem}. {advice}") from None


def _mismatch(traced: Any, given: Any) -> str | None:
    if traced is int:
        return None if type(given) is int else f"must be an int, not {type(given).__name__}"
    if not isinstance(traced, TensorInput):
        same = type(given) is type(traced) and repr(given) == repr(traced)
        return None if same else f"was {traced!r} in the example, and is fixed at that"
    if not isinstance(given, Tensor):
        return f"must be a tensor, not {type(given).__name__}"
    if given.dtype != traced.dtype or not given.is_cpu:
        return f"must be {traced.dtype} on the CPU, not {given.dtype} on {given.device}"
    if given.dim() != len(traced.shape):
        return f"must have {len(traced.shape)} dimensions, not {given.dim()}"
    return None


class LanguageModel(LoadedModel):
    """A causal language model. Its KV cache is a list with a pair of tensors for each layer."""

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        *,
        cache: Cache | None = None,
        position_ids: Tensor | None = None,
    ) -> Output:
        """`logits`, and the `cache` for the next call. The mask also covers the cached tokens."""
        logits, cache = self._step(input_ids, attention_mask, cache, position_ids, last_only=False)
        return Output(logits=logits, cache=cache)

    def generate(
        self, input_ids: Tensor, attention_mask: Tensor | None = None, *, max_new_tokens: int = 32
    ) -> Tensor:
        """The prompts [batch, tokens], padded on the left, followed by the most likely tokens."""
        require_number("max_new_tokens", max_new_tokens, 1, 1 << 30)
        generation, mask = self._manifest.content["generation"], self._mask(input_ids, attention_mask, 0)
        self._require_room(input_ids.shape[1] + max_new_tokens - 1)
        stops = torch.tensor(generation["stop_tokens"], dtype=torch.long)
        parts, cache, done = [input_ids.long()], None, torch.zeros(len(input_ids), 1, dtype=torch.bool)
        while len(parts) <= max_new_tokens and not done.all():
            positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -parts[-1].shape[1] :]
            logits, cache = self._step(parts[-1], mask, cache, positions, last_only=True)
            parts.append(logits.argmax(2).masked_fill(done, generation["pad_token"]))
            done |= torch.isin(parts[-1], stops)
            mask = torch.cat([mask, torch.ones_like(parts[-1])], 1)
        return torch.cat(parts, 1)

    def _step(
        self, ids: Tensor, mask: Tensor | None, past: Cache | None, positions: Tensor | None, last_only: bool
    ) -> tuple[Tensor, Cache]:
        seen = 0 if past is None else _cached_tokens(past)
        mask = self._mask(ids, mask, seen)
        batch, tokens = ids.shape
        self._require_room(seen + tokens)
        if past is None:
            past = pytree.tree_map(
                lambda x: torch.empty(batch, x.shape[1], 0, x.shape[3], dtype=x.dtype), self._example["past"]
            )
        if positions is None:
            positions = torch.arange(seen, seen + tokens)[None]
        return self._run(
            {
                "input_ids": ids.long(),
                "mask": mask[:, seen:],
                "past_mask": mask[:, :seen],
                "position_ids": positions.expand(batch, -1) if len(positions) == 1 else positions,
                "keep": torch.arange(tokens - 1 if last_only else 0, tokens),
                "past": [tuple(pair) for pair in past],
            }
        )

    def _mask(self, ids: Tensor, mask: Tensor | None, seen: int) -> Tensor:
        if not isinstance(ids, Tensor) or ids.is_floating_point() or ids.dim() != 2 or not ids.numel():
            raise UsageError(
                "input_ids must be a tensor of integers [batch, tokens], with at least one token."
            )
        shape = (len(ids), seen + ids.shape[1])
        if mask is not None and (not isinstance(mask, Tensor) or mask.shape != shape):
            raise UsageError(
                f"attention_mask must be a tensor {list(shape)}: the cached tokens and the new ones."
            )
        return torch.ones(shape, dtype=torch.long) if mask is None else mask.long()

    def _require_room(self, tokens: int) -> None:
        if (limit := self._manifest.content["generation"]["positions"]) and tokens > limit:
            raise UsageError(f"{tokens:,} tokens exceed the model's {limit:,} positions. Use fewer.")


def _cached_tokens(past: Any) -> int:
    try:
        return past[0][0].shape[2]
    except (AttributeError, LookupError, TypeError):
        raise UsageError("cache must come from an earlier call to this model.") from None
