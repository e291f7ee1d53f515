"""Safetensors files that are written a block at a time, and mapped into memory when read."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from mosaic_compile.export.manifest import Manifest, damaged

_DTYPES = {torch.int8: "I8", torch.int16: "I16", torch.int32: "I32", torch.float64: "F64"}
# ONNX asks that external data start on a page, so that it can be mapped.
_PAGE = 4096


class TensorWriter:
    """Writes tensors of known shapes in pieces. The safetensors library can only write whole ones."""

    def __init__(self, file: BinaryIO, tensors: Mapping[str, tuple[torch.dtype, Sequence[int]]]) -> None:
        header, starts, end = {}, {}, 0
        # The widest type first, which aligns them all.
        for name, (dtype, shape) in sorted(tensors.items(), key=lambda item: -item[1][0].itemsize):
            starts[name], end = end, end + math.prod(shape) * dtype.itemsize
            header[name] = {
                "dtype": _DTYPES[dtype],
                "shape": list(shape),
                "data_offsets": [starts[name], end],
            }
        text = json.dumps(header, separators=(",", ":")).encode()
        text += b" " * (-(8 + len(text)) % _PAGE)
        file.write(len(text).to_bytes(8, "little") + text)
        self._file = file
        self.offsets = {name: 8 + len(text) + start for name, start in starts.items()}

    def write(self, name: str, first_row: int, block: Tensor) -> None:
        """Store `block` as consecutive rows of a tensor, counted over all its leading dimensions."""
        self._file.seek(self.offsets[name] + first_row * block[0].nbytes)
        self._file.write(block.contiguous().numpy().data)


def save_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    """Write whole tensors, and nothing else of the memory that they may be views of."""
    plain, seen = {}, set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().resolve_conj().resolve_neg().contiguous()
        address = tensor.untyped_storage().data_ptr()
        plain[name] = tensor.clone() if address in seen else tensor  # The library refuses shared memory.
        seen.add(address)
    try:
        save_file(plain, path)
    except SafetensorError as error:
        raise OSError(str(error)) from error


def map_tensors(manifest: Manifest, name: str) -> dict[str, Tensor]:
    """The tensors of a verified file. The system reads pages when they are used, and may evict them."""
    path = manifest.verified(name)
    try:
        with torch.inference_mode(False):
            return load_file(path)
    except SafetensorError as error:
        raise damaged(path, f"it is not a safetensors file ({error})") from None
