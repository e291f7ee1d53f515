"""Questions about nodes, with one answer for Dynamo's graphs and for those of `torch.export`."""

import contextlib
import inspect
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.multiprocessing.reductions import StorageWeakRef

_IN_PLACE = {
    "setitem",
    "iadd",
    "isub",
    "imul",
    "itruediv",
    "ifloordiv",
    "imod",
    "ipow",
    "imatmul",
    "iand",
    "ior",
    "ixor",
}


def value(node: Any) -> Any:
    """The fake value that tracing recorded for a node."""
    return node.meta.get("example_value", node.meta.get("val")) if isinstance(node, Node) else node


def op_name(node: Node) -> str:
    """`matmul` for the function, the method, the operator and the ATen overload alike."""
    if node.op not in ("call_function", "call_method"):
        return ""
    if node.target is getattr:
        return str(node.args[1])
    name = node.target if isinstance(node.target, str) else getattr(node.target, "__name__", "")
    name = name.partition(".")[0].removeprefix("linalg_")
    return name[2:-2] if name.startswith("__") and name.endswith("__") else name


def is_builtin(node: Node) -> bool:
    """Whether the node calls PyTorch or a Python operator, rather than a custom op or a nested graph."""
    target = node.target
    if isinstance(target, torch._ops.OpOverload):
        return target.namespace in ("aten", "prims")
    if isinstance(target, torch._ops.OpOverloadPacket):
        return target._qualified_op_name.startswith("aten::")
    if isinstance(target, torch._ops.HigherOrderOperator):
        return False
    module = getattr(target, "__module__", None) or "torch"
    return isinstance(target, str) or module.partition(".")[0] in ("torch", "_operator", "builtins", "math")


def argument(node: Node, position: int, *names: str, default: Any = None) -> Any:
    if position < len(node.args):
        return node.args[position]
    return next((node.kwargs[name] for name in names if name in node.kwargs), default)


def storage(node: Node) -> Hashable:
    """Equal for nodes that are views of the same memory."""
    tensor = value(node)
    if isinstance(tensor, Tensor):
        with contextlib.suppress(NotImplementedError, RuntimeError):
            return StorageWeakRef(tensor.untyped_storage())
    return node


def written(node: Node) -> list[Hashable]:
    """The storages that a node changes in place."""
    name, target = op_name(node), node.target
    changed: list[Any] = [node.kwargs.get("out")]
    underscored = name.endswith("_") and name not in ("and_", "or_", "not_", "requires_grad_")
    if name in _IN_PLACE or underscored or _functional_argument(node, "inplace"):
        changed.append(node.args[:1])
    elif _functional_argument(node, "max_norm") is not None:  # An embedding that renormalises its rows.
        changed.append(_functional_argument(node, "weight"))
    elif name and not is_builtin(node) and _may_write(target):
        changed.append(node.all_input_nodes)
    found: list[Hashable] = []
    torch.fx.map_arg(changed, lambda operand: found.append(storage(operand)))
    return found


def _functional_argument(node: Node, name: str) -> Any:
    """The argument `name` of a function written in Python, as most of `torch.nn.functional` is."""
    if not inspect.isfunction(node.target):
        return None
    names = node.target.__code__.co_varnames[: node.target.__code__.co_argcount]
    return argument(node, names.index(name), name) if name in names else None


def _may_write(target: Any) -> bool:
    if isinstance(target, torch._ops.OpOverloadPacket):
        return any(_may_write(getattr(target, overload)) for overload in target.overloads())
    if isinstance(target, torch._ops.OpOverload):
        return target._schema.is_mutable
    return "mutation" in getattr(target, "__name__", "")
