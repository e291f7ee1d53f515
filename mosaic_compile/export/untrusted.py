"""Reads the untrusted half of an export. Workers import this, so it handles no secret."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

from mosaic_compile.export.manifest import MANIFEST, UNTRUSTED, Manifest, damaged, read_manifest
from mosaic_compile.export.tensor_file import map_tensors
from mosaic_compile.kernels.layout import LIMBS, Layout

TENSOR = "limbs"
RINGS = {"residues": Layout.RESIDUES, "digits": Layout.DIGITS}


def matrix_file(handle: str) -> str:
    return f"{handle}.safetensors"


def read_matrices(path: str | os.PathLike[str]) -> dict[str, tuple[Layout, Tensor]]:
    """For each handle, its ring and its limbs [4, rows, columns], verified and mapped into memory."""
    manifest = read_manifest(Path(path), UNTRUSTED)
    ring, matrices = manifest.content.get("ring"), manifest.content.get("matrices")
    if not isinstance(ring, str) or ring not in RINGS or not isinstance(matrices, dict):
        raise damaged(manifest.folder / MANIFEST, "it lacks the ring or the list of matrices")
    for name in manifest.files.keys() - map(matrix_file, matrices):
        manifest.verified(name)
    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        limbs = threads.map(lambda handle: read_matrix(manifest, handle, matrices[handle]), matrices)
        return {handle: (RINGS[ring], matrix) for handle, matrix in zip(matrices, limbs, strict=True)}


def read_matrix(manifest: Manifest, handle: str, shape: object) -> Tensor:
    """The limbs of one matrix, which must have `shape`: a list of its rows and columns."""
    limbs = map_tensors(manifest, matrix_file(handle)).get(TENSOR)
    if (
        limbs is None
        or limbs.dtype != torch.int8
        or limbs.dim() != 3
        or (len(limbs), list(limbs.shape[1:])) != (LIMBS, shape)
        or not limbs.numel()
    ):
        raise damaged(manifest.folder / matrix_file(handle), "it does not hold limbs of the expected shape")
    return limbs
