"""Reads every spelling of a product of two tensors as one form, that of `einsum`."""

import dataclasses
from collections.abc import Hashable
from typing import Any

from torch import Tensor
from torch.fx import Node

from mosaic_compile.passes.nodes import argument, is_builtin, op_name, value

Labels = tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True)
class Product:
    """alpha · einsum(left, right) + beta · addend, with a label for each dimension."""

    left: Node
    right: Node
    left_labels: Labels
    right_labels: Labels
    labels: Labels
    addend: Node | None = None
    alpha: Any = 1
    beta: Any = 1

    def swapped(self) -> "Product":
        return dataclasses.replace(
            self,
            left=self.right,
            right=self.left,
            left_labels=self.right_labels,
            right_labels=self.left_labels,
        )


def read_product(node: Node) -> Product | None:
    name = op_name(node)
    if not name or not is_builtin(node) or "out" in node.kwargs or not isinstance(value(node), Tensor):
        return None
    if name in ("linear", "inner"):
        x, w = argument(node, 0, "input"), argument(node, 1, "weight", "other")
        if not _rank(x) or not _rank(w):
            return None
        batch, outputs = _dims("x", _rank(x) - 1), _dims("w", _rank(w) - 1)
        return Product(x, w, (*batch, "k"), (*outputs, "k"), (*batch, *outputs), argument(node, 2, "bias"))
    if name in ("matmul", "mm", "mv", "bmm"):
        return _matmul(argument(node, 0, "input"), argument(node, 1, "other", "mat2", "vec"))
    if name == "rmatmul":
        return _matmul(argument(node, 1), argument(node, 0))
    if name in ("addmm", "addmv", "baddbmm"):
        product = _matmul(
            argument(node, 1, "mat1", "mat", "batch1"), argument(node, 2, "mat2", "vec", "batch2")
        )
        scales: dict[str, Any] = {scale: node.kwargs.get(scale, 1) for scale in ("alpha", "beta")}
        return dataclasses.replace(product, addend=argument(node, 0, "input"), **scales)
    if name == "einsum":
        return _einsum(node)
    return _tensordot(node) if name == "tensordot" else None


def _rank(node: Node) -> int:
    return value(node).dim()


def _dims(prefix: str, count: int) -> Labels:
    """Numbered from the right, as broadcasting aligns them."""
    return tuple((prefix, index) for index in range(-count, 0))


def _matmul(a: Node, b: Node) -> Product:
    rows, columns = ("i",) * (_rank(a) > 1), ("j",) * (_rank(b) > 1)
    left, right, both = (_dims("batch", rank - 2) for rank in (_rank(a), _rank(b), max(_rank(a), _rank(b))))
    return Product(a, b, (*left, *rows, "k"), (*right, "k", *columns), (*both, *rows, *columns))


def _einsum(node: Node) -> Product | None:
    equation, *operands = node.args
    if len(operands) == 1 and isinstance(operands[0], list | tuple):
        operands = list(operands[0])
    if not isinstance(equation, str) or len(operands) != 2:
        return None
    inputs, arrow, output = equation.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))

    def labels(term: str, of: Any) -> Labels:
        before, _, after = term.partition("...")
        return (*before, *_dims("...", _rank(of) - len(before) - len(after)), *after)

    (a, b), (left, right) = operands, inputs.split(",")
    return Product(a, b, labels(left, a), labels(right, b), labels(output, node))  # type: ignore[arg-type]


def _tensordot(node: Node) -> Product | None:
    a, b = argument(node, 0, "a"), argument(node, 1, "b")
    dims = node.args[2:4] if len(node.args) > 3 else argument(node, 2, "dims", default=2)
    if isinstance(dims, int):
        dims = (range(-dims, 0), range(dims))
    if isinstance(dims, Node) or any(isinstance(side, int) for side in dims):
        return None
    left, right = list(_dims("a", _rank(a))), list(_dims("b", _rank(b)))
    for i, j in zip(*dims, strict=True):
        right[j] = left[i]
    free = [label for label in (*left, *right) if (label in left) != (label in right)]
    return Product(a, b, tuple(left), tuple(right), tuple(free))
