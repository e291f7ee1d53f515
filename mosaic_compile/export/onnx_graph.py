"""The worker's ring product, in standard ONNX operators.

Signed int8 products saturate in ONNX Runtime on CPUs without VNNI, and unsigned ones do not. So both
operands have their top bit flipped, which adds 128, and `MatMulInteger` takes 128 as their zero point.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mosaic_compile._extras import require
from mosaic_compile.kernels.layout import LIMBS, PRIMES, Layout

INPUT, OUTPUT = "masked", "reply"
MATRIX_INPUTS = tuple(f"limb_{limb}" for limb in range(LIMBS))
# So many products of unsigned bytes fit an int32, whether an engine wraps or saturates.
MAX_DEPTH = 32768
_OPSET, _IR_VERSION = 18, 8


@dataclasses.dataclass(frozen=True)
class StoredMatrix:
    """Limbs [4, rows, columns] that lie at `offset` in a file beside the graph."""

    file: str
    offset: int
    rows: int


def stored_product(layout: Layout, columns: int, matrices: Sequence[StoredMatrix]) -> bytes:
    """A model from int8 [4, tokens, columns] to int8 [4, tokens, rows], for matrices one above the other."""
    graph = _Graph(layout, -(-columns // MAX_DEPTH))
    limbs = [[graph.external(matrix, limb, columns) for limb in range(LIMBS)] for matrix in matrices]
    return graph.model(limbs, {}, sum(matrix.rows for matrix in matrices), columns)


def open_product(layout: Layout, slices: int) -> bytes:
    """The same for a matrix that is an input: the bytes of each limb, up to `slices`·MAX_DEPTH wide."""
    inputs = {name: ["rows", "columns"] for name in MATRIX_INPUTS}
    return _Graph(layout, slices).model([MATRIX_INPUTS], inputs, "rows", "columns")


class _Graph:
    def __init__(self, layout: Layout, slices: int) -> None:
        self._onnx, self._layout, self._slices = require("onnx", "onnx"), layout, slices
        self._types = self._onnx.TensorProto
        self._nodes: list[Any] = []
        self._initializers: dict[str, Any] = {}

    def external(self, matrix: StoredMatrix, limb: int, columns: int) -> str:
        name, size = f"matrix_{len(self._initializers)}", matrix.rows * columns
        tensor = self._types(name=name, data_type=self._types.UINT8, dims=[matrix.rows, columns])
        tensor.data_location = self._types.EXTERNAL
        where = {"location": matrix.file, "offset": matrix.offset + limb * size, "length": size}
        for key, value in where.items():
            tensor.external_data.add(key=key, value=str(value))
        self._initializers[name] = tensor
        return name

    def model(
        self, matrices: Sequence[Sequence[str]], inputs: dict[str, Any], rows: int | str, columns: int | str
    ) -> bytes:
        helper, types = self._onnx.helper, self._types
        widened = self._op("Add", self._op("Cast", INPUT, to=types.INT32), self._constant(128, "int32"))
        unsigned = self._op("Transpose", self._op("Cast", widened, to=types.UINT8), perm=[0, 2, 1])
        x = [self._split(self._op("Gather", unsigned, self._constant(limb)), 0) for limb in range(LIMBS)]
        whole = self._op("Concat", *(self._product(limbs, x) for limbs in matrices), axis=1)
        self._nodes.append(helper.make_node("Transpose", [whole], [OUTPUT], perm=[0, 2, 1]))
        graph = helper.make_graph(
            self._nodes,
            "ring_product",
            [
                helper.make_tensor_value_info(INPUT, types.INT8, [LIMBS, "tokens", columns]),
                *(helper.make_tensor_value_info(name, types.UINT8, shape) for name, shape in inputs.items()),
            ],
            [helper.make_tensor_value_info(OUTPUT, types.INT8, [LIMBS, "tokens", rows])],
            list(self._initializers.values()),
        )
        opsets = [helper.make_opsetid("", _OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION).SerializeToString()

    def _product(self, limbs: Sequence[str], x: list[list[str]]) -> str:
        """Reduced limbs [4, rows, tokens]."""
        top_bit = self._constant(128, "uint8")
        w = [self._split(self._op("BitwiseXor", limb, top_bit), 1) for limb in limbs]

        def total(pairs: list[tuple[int, int]]) -> list[str]:
            operands = (pair for i, j in pairs for pair in zip(w[i], x[j], strict=True))
            products = (self._op("MatMulInteger", a, b, top_bit, top_bit) for a, b in operands)
            return [self._op("Cast", product, to=self._types.INT64) for product in products]

        out: list[str] = []
        carry: list[str] = []
        for limb, prime in enumerate(PRIMES):
            if self._layout is Layout.RESIDUES:
                out.append(self._centred(self._sum(total([(limb, limb)])), prime))
                continue
            value = self._sum([*total([(i, limb - i) for i in range(limb + 1)]), *carry])
            out.append(self._centred(value, 256))
            if limb < LIMBS - 1:
                carry = [self._op("Div", self._op("Sub", value, out[-1]), self._constant(256))]
        narrow = (self._op("Cast", value, to=self._types.INT8) for value in out)
        return self._op("Concat", *(self._op("Unsqueeze", v, self._constant([0])) for v in narrow), axis=0)

    def _split(self, value: str, axis: int) -> list[str]:
        if self._slices == 1:
            return [value]
        bounds = ((index * MAX_DEPTH, (index + 1) * MAX_DEPTH, axis) for index in range(self._slices))
        return [self._op("Slice", value, *(self._constant([n]) for n in numbers)) for numbers in bounds]

    def _sum(self, terms: list[str]) -> str:
        return functools.reduce(functools.partial(self._op, "Add"), terms)

    def _centred(self, value: str, modulus: int) -> str:
        half = self._constant(modulus // 2)
        return self._op("Sub", self._op("Mod", self._op("Add", value, half), self._constant(modulus)), half)

    def _constant(self, value: int | list[int], dtype: str = "int64") -> str:
        name = f"{dtype}_list_{value[0]}" if isinstance(value, list) else f"{dtype}_{value}"
        self._initializers[name] = self._onnx.numpy_helper.from_array(np.array(value, dtype), name)
        return name

    def _op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"v{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(kind, inputs, [name], **attributes))
        return name
