"""Exact products of two int8 matrices, from PyTorch's own operators."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

# 1,024 products of two bytes sum to at most 2²⁴, which FP32 holds exactly.
_FLOAT_DEPTH = 1024
_FLOAT_ROWS = 512
_INT8_FEATURES = ("avx512_vnni", "avx_vnni", "amx_int8")


def int8_product(x: Tensor, w: Tensor) -> Tensor:
    """x [l, n] times w [m, n] transposed, as int32. n must be below 131,072."""
    return _by_int_mm(x, w) if int_mm_is_usable(x.device) else _by_floats(x, w)


@functools.cache
def int_mm_is_usable(device: torch.device) -> bool:
    """Whether `torch._int_mm` has int8 instructions here, and is exact on extreme operands."""
    if device.type == "cpu" and not any(torch.cpu.get_capabilities().get(name) for name in _INT8_FEATURES):
        return False
    extremes = torch.tensor([127, -128, 125, -125], dtype=torch.int8, device="cpu")
    w = extremes.repeat(16)[:, None].expand(64, 1024).contiguous()
    try:
        return all(
            torch.equal(_by_int_mm(x.to(device), w.to(device)).cpu(), _by_floats(x, w))
            for x in (w[:1], w[1:2], w[:5], w)
        )
    except (RuntimeError, NotImplementedError):
        return False


def _by_int_mm(x: Tensor, w: Tensor) -> Tensor:
    tokens, rows = len(x), len(w)
    if x.device.type == "cuda":  # CUDA needs more than 16 rows, and the other sizes in multiples of 8.
        x = F.pad(x, (0, -x.shape[1] % 8, 0, max(0, 17 - tokens)))
        if rows % 8 or w.shape[1] % 8:
            w = F.pad(w, (0, -w.shape[1] % 8, 0, -rows % 8))
    # A dimension of size 1 may carry any stride, and some strides leave the output unwritten.
    x, w = (m.contiguous().view(-1).view(m.shape) for m in (x, w))
    return torch._int_mm(x, w.T)[:tokens, :rows]


def _by_floats(x: Tensor, w: Tensor) -> Tensor:
    out = x.new_zeros((len(x), len(w)), dtype=torch.int32)
    for k in range(0, x.shape[1], _FLOAT_DEPTH):
        left = x[:, k : k + _FLOAT_DEPTH].float()
        for row in range(0, len(w), _FLOAT_ROWS):
            right = w[row : row + _FLOAT_ROWS, k : k + _FLOAT_DEPTH].float()
            # Autocast leaves a call with `out` alone.
            block = torch.mm(left, right.T, out=left.new_empty(len(left), len(right)))
            out[:, row : row + _FLOAT_ROWS] += block.int()
    return out
