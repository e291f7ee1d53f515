"""Where a weight comes from, and whether it has changed."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

_SAMPLES = 256


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WeightSource:
    """A weight matrix [rows, columns], as a function of the model's own tensors."""

    tensors: tuple[Tensor, ...]
    build: Callable[..., Tensor]
    recipe: Hashable
    """Equal recipes build the same matrix from the same tensors."""
    rows: int
    columns: int
    parameters: int
    """The elements that are not padding."""
    device: torch.device

    @property
    def key(self) -> Hashable:
        return (self.recipe, self.device, *map(id, self.tensors))


def fingerprint(tensors: Sequence[Tensor]) -> list[Hashable]:
    """Differs after any change that PyTorch records, and after an unrecorded rewrite through `.data`."""
    return [
        (
            None if tensor.is_inference() else tensor._version,
            tensor.data_ptr(),
            tensor.dtype,
            tensor.shape,
            tensor.stride(),
            _sample(tensor.detach()),
        )
        for tensor in tensors
    ]


def _sample(tensor: Tensor) -> bytes:
    positions = _positions(tensor.numel(), tensor.device)
    if tensor.is_contiguous():
        values = tensor.view(-1).index_select(0, positions)
    else:
        values = tensor[torch.unravel_index(positions, tensor.shape)]
    return values.view(torch.uint8).cpu().numpy().tobytes()


@functools.lru_cache(maxsize=1024)
def _positions(size: int, device: torch.device) -> Tensor:
    """Spread by the golden ratio, so that they favour no row or column."""
    spread = (
        range(size) if size <= _SAMPLES else (int(i * 0.6180339887498949 % 1 * size) for i in range(_SAMPLES))
    )
    return torch.tensor(sorted(spread), dtype=torch.int64, device=device)
