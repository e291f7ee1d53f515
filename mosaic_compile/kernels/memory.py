"""Allocation of large buffers."""

import math

import numpy as np
import torch

_HUGE_PAGE_BYTES = 4 << 20


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Like `torch.empty`. Large CPU buffers come from NumPy, which asks Linux for huge pages."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE_BYTES or device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    block = np.empty(size + 64, dtype=np.uint8)
    start = -block.ctypes.data % 64
    storage = torch.from_numpy(block[start : start + size]).untyped_storage()
    return torch.empty(0, dtype=dtype, device=device).set_(storage).view(shape)
