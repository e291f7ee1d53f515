"""Finds each product in a graph, and describes it as a linear layer or says why it must stay local."""

import collections
import dataclasses
import math
import re
from collections.abc import Collection, Hashable
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch.fx import Graph, Node
from torch.fx.experimental.symbolic_shapes import free_unbacked_symbols, statically_known_true

from mosaic_compile.passes import reasons
from mosaic_compile.passes.frozen import Frozen, Recipe
from mosaic_compile.passes.nodes import argument, is_builtin, op_name, storage, value, written
from mosaic_compile.passes.products import Product, read_product

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_PACKED = (torch.int8, torch.uint8, torch.int16, torch.int32)
_OTHER_PRODUCTS = re.compile(
    r"conv|linear|matmul|mm(_v2)?_?$|mv_?$|einsum|tensordot|multi_dot|lstm|gru|rnn|multi_head|transformer"
)
_RESHAPES = (
    "view",
    "reshape",
    "flatten",
    "contiguous",
    "to",
    "type_as",
    "unsqueeze",
    "squeeze",
    "alias",
    "detach",
)
_VIEWS = (
    *_RESHAPES,
    "t",
    "T",
    "mT",
    "numpy_T",
    "transpose",
    "permute",
    "expand",
    "float",
    "half",
    "bfloat16",
)
_SELECTIONS = ("getitem", "index", "index_select", "select", "slice", "gather")


@dataclasses.dataclass(frozen=True)
class Linear:
    """A product of an activation with a frozen weight. Nodes are given by name."""

    node: str
    weight: Recipe
    input: str
    input_order: tuple[int, ...]
    """Puts the input's summed dimensions last."""
    token_dims: int
    output_dims: tuple[int, ...]
    """The sizes of the dimensions that the weight gives to the result."""
    output_order: tuple[int, ...]
    """Takes [tokens..., outputs...] to the order of the result."""
    memory_order: tuple[int, ...]
    """The result's dimensions, from the largest stride to the smallest."""
    bias: str | None
    """A vector that `dequant` can add."""
    addend: str | None
    alpha: float
    beta: float
    dtype: torch.dtype
    requires_grad: bool
    tokens: int | None
    """In a graph with static shapes."""
    siblings: Hashable
    """Equal for layers that read the same values."""


@dataclasses.dataclass(frozen=True)
class Local:
    node: str
    reason: str
    inputs: tuple[int, ...] = ()
    """The graph inputs that its weight comes from."""
    shape: tuple[int, ...] = ()


def find_linears(graph: Graph, weights: Collection[int]) -> tuple[list[Linear | Local], set[str]]:
    """The products in graph order, and the names of the frozen nodes. `weights` are positions of inputs."""
    frozen = Frozen(graph, weights)
    writes: collections.Counter[Hashable] = collections.Counter()
    found: list[Linear | Local | None] = []
    for node in graph.nodes:
        product = read_product(node)
        found.append(_classify(node, product, frozen, writes) if product else _other(node, frozen))
        writes.update(written(node))
    return [item for item in found if item], {node.name for node in frozen.sources}


def _classify(
    node: Node, product: Product, frozen: Frozen, writes: dict[Hashable, int]
) -> Linear | Local | None:
    if not frozen.is_weight(product.right) and frozen.is_weight(product.left):
        product = product.swapped()
    if not frozen.is_weight(product.right):
        return _without_weight(node, product, frozen)
    x, w = value(product.left), value(product.right)
    sizes = dict(zip(product.right_labels, w.shape, strict=True))
    summed = [
        label
        for label in product.right_labels
        if label in product.left_labels and label not in product.labels
    ]
    columns = math.prod(sizes[label] for label in summed)
    if all(tensor.dim() < 2 for tensor in frozen.tensors(product.right)) and statically_known_true(
        columns == 1
    ):
        return None  # An outer product with a vector, as in rotary embeddings, is no layer.
    if reason := _obstacle(node, product, summed, frozen):
        return _local(node, reason, product.right, frozen)

    tokens = [label for label in product.left_labels if label not in summed]
    outputs = [label for label in product.labels if label in sizes]
    input_order = tuple(map(product.left_labels.index, (*tokens, *summed)))
    output_order = tuple(map([*tokens, *outputs].index, product.labels))
    output_dims = tuple(int(sizes[label]) for label in outputs)
    weight_order = tuple(map(product.right_labels.index, (*outputs, *summed)))
    weight = frozen.recipe(product.right, weight_order, math.prod(output_dims), int(columns))

    result, addend = value(node), product.addend if product.beta != 0 else None
    plain_bias = (
        addend is not None
        and addend.op == "placeholder"
        and frozen.is_weight(addend)
        and product.alpha == product.beta == 1
        and product.labels[-1:] == tuple(outputs)
        and value(addend).dim() == 1
        and statically_known_true(value(addend).shape[0] == weight.rows)
    )
    requires_grad = node.meta.get("mosaic_requires_grad", result.requires_grad)
    in_order = input_order == tuple(range(x.dim()))
    origin = _origin(product.left) if in_order else product.left
    reads = (origin.name, writes[storage(origin)], None if in_order else input_order, weight.columns)
    count = x.numel() // weight.columns
    return Linear(
        node=node.name,
        weight=weight,
        input=product.left.name,
        input_order=input_order,
        token_dims=len(tokens),
        output_dims=output_dims,
        output_order=output_order,
        memory_order=_memory_order(node, result),
        bias=addend.name if addend and plain_bias else None,
        addend=addend.name if addend and not plain_bias else None,
        alpha=product.alpha,
        beta=product.beta,
        dtype=result.dtype,
        requires_grad=requires_grad,
        tokens=count if isinstance(count, int) else None,
        siblings=(*reads, result.dtype, requires_grad),
    )


def _obstacle(node: Node, product: Product, summed: list[Hashable], frozen: Frozen) -> str | None:
    x, w = value(product.left), value(product.right)
    left, right = product.left_labels, product.right_labels
    if any(_is_quantised(tensor) for tensor in frozen.tensors(product.right)):
        return reasons.QUANTISED
    if not _is_dense_float(x) or not _is_dense_float(w):
        return reasons.TENSOR_KIND
    if node in frozen.sources:
        return reasons.TWO_WEIGHTS
    if free_unbacked_symbols(x):
        return reasons.ROUTED
    if any(label in left and label in right for label in product.labels):
        return reasons.BATCHED
    if statically_known_true(w.numel() == 0):
        return reasons.EMPTY
    once_each = len(left) + len(right) == len(product.labels) + 2 * len(set(summed))
    broadcasts = any(x.shape[left.index(label)] != w.shape[right.index(label)] for label in summed)
    if (
        not summed
        or not once_each
        or broadcasts
        or isinstance(product.alpha, Node)
        or isinstance(product.beta, Node)
    ):
        return reasons.UNSUPPORTED.format(f"this form of {op_name(node)}")
    return None


def _is_quantised(tensor: Tensor) -> bool:
    narrow = tensor.dtype in _PACKED or (tensor.is_floating_point() and tensor.element_size() == 1)
    return (
        (narrow and tensor.dim() > 1) or tensor.is_quantized or type(tensor).__module__.startswith("torchao")
    )


def _is_dense_float(tensor: Tensor) -> bool:
    plain = type(tensor) in (FakeTensor, Tensor, torch.nn.Parameter) and not tensor.is_nested
    plain = plain and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    return plain and tensor.layout == torch.strided and tensor.dtype in _FLOATS


def _memory_order(node: Node, result: Tensor) -> tuple[int, ...]:
    """`einsum` may return a permuted tensor, and later views may count on that."""
    if op_name(node) != "einsum":
        return tuple(range(result.dim()))
    strides = [stride if isinstance(stride, int) else stride.node.hint for stride in result.stride()]
    return tuple(sorted(range(result.dim()), key=lambda dim: -strides[dim]))


def _origin(node: Node) -> Node:
    """The earliest node with the same values in the same order, in the same memory."""
    while node.args and isinstance(source := node.args[0], Node) and isinstance(value(source), Tensor):
        idle_dropout = op_name(node) == "dropout" and not argument(node, 2, "training", "train", default=True)
        reshapes = op_name(node) in _RESHAPES and storage(node) == storage(source)
        if not (idle_dropout or reshapes) or value(node).dtype != value(source).dtype:
            break
        node = source
    return node


def _without_weight(node: Node, product: Product, frozen: Frozen) -> Local | None:
    for operand in (product.right, product.left):
        root, selected = _root(operand)
        if frozen.is_weight(root) and selected and value(root).dim() > 2:
            return _local(node, reasons.ROUTED, root, frozen)
        if frozen.is_weight(root) and selected and operand is product.right:
            return _local(node, reasons.NOT_FROZEN, root, frozen)
    if node in frozen.sources:
        return None
    root = _root(product.right)[0]
    inputs = (frozen.placeholders.index(root),) if root.op == "placeholder" else ()
    if op_name(node) == "linear" or (inputs and value(product.right).dim() == 2):
        return Local(node.name, reasons.NOT_FROZEN, inputs, _shape(product.right))
    return Local(node.name, reasons.ACTIVATIONS)


def _root(node: Node) -> tuple[Node, bool]:
    """What a node is a view or a part of, and whether a value of the call chose the part."""
    selected = False
    while op_name(node) in (*_VIEWS, *_SELECTIONS) and isinstance(node.args[0], Node):
        selected |= op_name(node) in _SELECTIONS and len(node.all_input_nodes) > 1
        node = node.args[0]
    return node, selected


def _other(node: Node, frozen: Frozen) -> Local | None:
    """Any other node that may multiply by a weight."""
    name = op_name(node)
    if not name or name in ("interpolate", "convert_element_type") or "upsample" in name:
        return None
    if is_builtin(node) and not _OTHER_PRODUCTS.search(name):
        return None
    operands = [
        _root(operand)[0] if operand not in frozen.sources else operand for operand in node.all_input_nodes
    ]
    matrices = [
        n for n in operands if frozen.is_weight(n) and isinstance(value(n), Tensor) and value(n).dim() > 1
    ]
    if not matrices:
        return None
    if any(_is_quantised(tensor) for matrix in matrices for tensor in frozen.tensors(matrix)):
        reason = reasons.QUANTISED
    elif "conv" in name:
        reason = reasons.CONVOLUTION
    elif "grouped_mm" in name:
        reason = reasons.ROUTED
    elif isinstance(node.target, torch._ops.HigherOrderOperator):
        reason = reasons.NESTED_GRAPH
    else:
        reason = reasons.UNSUPPORTED.format(name)
    inputs = tuple(position for matrix in matrices for position in frozen.sources[matrix])
    return Local(node.name, reason, inputs, _shape(matrices[0]))


def _local(node: Node, reason: str, weight: Node, frozen: Frozen) -> Local:
    return Local(node.name, reason, frozen.sources[weight], _shape(weight))


def _shape(node: Any) -> tuple[int, ...]:
    shape = value(node).shape
    return tuple(shape) if all(isinstance(size, int) for size in shape) else ()
