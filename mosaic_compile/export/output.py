"""Results in plain containers, which need none of the model's classes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch.utils import _pytree as pytree

from mosaic_compile.errors import UsageError

_LEAVES = (torch.Tensor, torch.SymInt, torch.SymFloat, torch.SymBool, int, float, str, type(None))


class Output(dict[str, Any]):
    """A dictionary whose entries are also attributes, as in `out.logits`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The output has no {name!r}. It has: {', '.join(map(str, self))}.")
        return self[name]


pytree.register_pytree_node(
    Output,
    lambda output: (list(output.values()), list(output)),
    lambda values, keys: Output(zip(keys, values, strict=True)),
)


def plain(value: Any, what: str, mapping: type[dict[str, Any]] = dict) -> Any:
    """`value` in tuples, lists and dictionaries. `what` names it in errors."""
    if isinstance(value, _LEAVES):
        return value
    if isinstance(value, Mapping):
        return mapping({key: plain(item, what, mapping) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(plain(item, what, mapping) for item in value)
    if dataclasses.is_dataclass(value):
        return plain({f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, what, mapping)
    hint = " For a language model, add use_cache=False to the example inputs." * (
        "Cache" in type(value).__name__
    )
    raise UsageError(
        f"{what} holds a {type(value).__name__}. An export takes and returns tensors, numbers and strings, "
        f"in tuples, lists and dictionaries: wrap the model in a module that does.{hint}"
    )
