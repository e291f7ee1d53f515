"""A worker that computes with ONNX Runtime. Nothing here, or imported here, handles a secret."""

import functools
import os
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from mosaic_compile._extras import require
from mosaic_compile.errors import MosaicError
from mosaic_compile.export.onnx_graph import INPUT, MATRIX_INPUTS, MAX_DEPTH, open_product
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.kernels.reference import Kernels
from mosaic_compile.kernels.routes import self_test
from mosaic_compile.runtime.worker import LocalWorker

# The graph makes an unsigned copy of the rows that it is given, so it gets few at a time.
_BLOCK_ELEMENTS = 1 << 20
_MIN_BLOCK_ROWS = 256


class OnnxWorker(LocalWorker):
    """Runs the operators of an export's graphs, on uploaded and on preloaded matrices alike."""

    def __init__(self) -> None:
        super().__init__("cpu")
        self.name = "onnxruntime"
        runtime(), require("onnx", "onnx")
        try:
            self_test(_OnnxKernels(), self.device)
        except MosaicError as error:
            raise MosaicError(f"ONNX Runtime is not exact here: {error}. Use the torch engine.") from None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _multiply(self, layout: Layout, limbs: Tensor, matrix: Tensor, out: Tensor) -> None:
        _OnnxKernels().limb_product(layout, limbs, matrix, out)


class _OnnxKernels(Kernels):
    name = "onnxruntime"

    def _limb_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor) -> None:
        columns, masked = x.shape[2], x.contiguous().numpy()
        session = _session(layout, -(-columns // MAX_DEPTH), os.getpid())
        step = max(_MIN_BLOCK_ROWS, _BLOCK_ELEMENTS // columns)
        for block, part in zip(w.split(step, 1), out.split(step, 2), strict=True):
            limbs = (limb.contiguous().view(torch.uint8).numpy() for limb in block)
            (reply,) = session.run(None, {INPUT: masked, **dict(zip(MATRIX_INPUTS, limbs, strict=True))})
            part.copy_(torch.from_numpy(reply))


def runtime() -> ModuleType:
    """ONNX Runtime, with the telemetry that its official builds send turned off."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    return require("onnxruntime", "onnx")


@functools.cache
def _session(layout: Layout, slices: int, process: int) -> Any:
    """One for each process, since its threads do not survive a fork."""
    options = runtime().SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return runtime().InferenceSession(open_product(layout, slices), options, ["CPUExecutionProvider"])
