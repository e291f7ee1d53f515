"""Masks a plan's weights straight into the two folders, a block of rows at a time."""

import collections
import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mosaic_compile.export.onnx_graph import StoredMatrix, stored_product
from mosaic_compile.export.tensor_file import TensorWriter, save_tensors
from mosaic_compile.export.untrusted import RINGS, TENSOR, matrix_file
from mosaic_compile.kernels.layout import LIMBS
from mosaic_compile.protocol.check import Check
from mosaic_compile.protocol.linear import PublicMatrices, mask_weight_rows, project_weight_rows
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.sampling import RandomStream, fresh_key
from mosaic_compile.protocol.scaling import Quantizer
from mosaic_compile.runtime.cache import layer_keys
from mosaic_compile.runtime.pool import new_handle
from mosaic_compile.runtime.progress import progress
from mosaic_compile.runtime.source import WeightSource
from mosaic_compile.runtime.weights import row_blocks

Description = dict[str, Any]
_CPU = torch.device("cpu")


class Weights:
    """The distinct weights of a plan, each under a random handle, and the handles of each layer."""

    def __init__(self, groups: Sequence[Sequence[WeightSource]], parameters: Parameters) -> None:
        self.parameters = parameters
        self.sources: dict[str, WeightSource] = {}
        self.layers: list[list[str]] = []
        handles: dict[Hashable, str] = collections.defaultdict(new_handle)
        for group in groups:
            self.layers.append([handles[key] for key in layer_keys(group)])
            self.sources.update(zip(self.layers[-1], group, strict=True))
        self.helpers = {columns: new_handle() for columns in {s.columns for s in self.sources.values()}}

    @property
    def least_bytes(self) -> int:
        """The size of the matrices in both halves."""
        weight_mask, height = self.parameters.weight_mask, self.parameters.activation_mask.height
        secrets = weight_mask.secret_bytes + 4 * height
        public = sum(self.helpers) * 4 * (weight_mask.height + height)
        return public + sum(s.rows * (LIMBS * s.columns + secrets) for s in self.sources.values())


def write_weights(weights: Weights, trusted: Path, untrusted: Path) -> tuple[Description, Description]:
    """Write the matrices, their secrets and the ONNX graphs. Return what each manifest says of them."""
    parameters, layout = weights.parameters, weights.parameters.ring.layout
    writer, widths = _Writer(parameters, trusted, untrusted), {}
    with progress("Masking weights", sum(s.rows * s.columns for s in weights.sources.values())) as advance:
        # One width after another, so that memory holds only one M and one N.
        for columns, helper in sorted(weights.helpers.items()):
            quantizer = parameters.quantizer(columns, _CPU)
            public = PublicMatrices(parameters, fresh_key(), columns, _CPU)
            writer.width(helper, public, quantizer)
            widths[helper] = {"limit": quantizer.limit, "by_peak": quantizer.by_peak}
            for handle, source in weights.sources.items():
                if source.columns == columns:
                    writer.weight(handle, public, quantizer, source, advance)
    graphs = {}
    for slot, handles in enumerate(weights.layers):
        columns, name = weights.sources[handles[0]].columns, f"layer-{slot:04}.onnx"
        graphs[name] = [*handles, weights.helpers[columns]]
        stored = [writer.stored[handle] for handle in graphs[name]]
        (untrusted / name).write_bytes(stored_product(layout, columns, stored))
    described = {
        handle: {"width": weights.helpers[source.columns], "parameters": source.parameters}
        for handle, source in weights.sources.items()
    }
    ring = next(name for name, known in RINGS.items() if known is layout)
    return (
        {"widths": widths, "weights": described, "layers": weights.layers},
        {"ring": ring, "matrices": dict(sorted(writer.shapes.items())), "graphs": graphs},
    )


class _Writer:
    def __init__(self, parameters: Parameters, trusted: Path, untrusted: Path) -> None:
        self._parameters, self._trusted, self._untrusted = parameters, trusted, untrusted
        self.stored: dict[str, StoredMatrix] = {}
        self.shapes: dict[str, list[int]] = {}

    def width(self, handle: str, public: PublicMatrices, quantizer: Quantizer) -> None:
        height, checks = self._parameters.weight_mask.height, []
        with self._matrix(handle, height, public.width) as write:
            for rows in row_blocks(range(height), public.width):
                checks.append(write(rows, public.helper_limbs(rows)))
        check = Check.stack(checks)
        tensors = {
            "seed": torch.tensor(list(public.seed), dtype=torch.uint8),
            "signs": quantizer.signs,
            "basis": public.basis(),
            "check_vectors": check.vectors,
            "check_image": check.image,
        }
        save_tensors(self._trusted / matrix_file(handle), tensors)

    def weight(
        self,
        handle: str,
        public: PublicMatrices,
        quantizer: Quantizer,
        source: WeightSource,
        advance: Callable[[float], None],
    ) -> None:
        matrix, count = source.build(*(tensor.detach() for tensor in source.tensors)), source.rows
        vectors = self._parameters.check_vectors
        secrets: TensorWriter | None = None
        check: Check | None = None
        with (
            self._matrix(handle, count, source.columns) as write,
            (self._trusted / matrix_file(handle)).open("xb") as file,
        ):
            for rows in row_blocks(range(count), source.columns):
                integers, steps = quantizer(matrix[rows])
                stream = RandomStream(fresh_key(), "weight rows", _CPU)
                limbs, secret, noisy = mask_weight_rows(public, stream, integers)
                kept = {"steps": steps, "projection": project_weight_rows(public, noisy)}
                kept |= {f"secret.{index}": part for index, part in enumerate(secret)}
                if secrets is None:
                    shapes = {name: (part.dtype, (count, *part.shape[1:])) for name, part in kept.items()}
                    shapes["check_vectors"] = torch.int8, (LIMBS, vectors, count)
                    shapes["check_image"] = torch.int8, (LIMBS, vectors, source.columns)
                    secrets = TensorWriter(file, shapes)
                for name, part in kept.items():
                    secrets.write(name, rows.start, part)
                latest = write(rows, limbs)
                check = latest if check is None else Check.stack([check, latest])
                if rows.stop == count:
                    secrets.write("check_vectors", 0, check.vectors)
                    secrets.write("check_image", 0, check.image)
                advance(noisy.numel())

    @contextlib.contextmanager
    def _matrix(self, handle: str, count: int, columns: int) -> Iterator[Callable[[slice, Tensor], Check]]:
        """Yield a function that puts some rows in the untrusted half, and returns their check."""

        def write(rows: slice, limbs: Tensor) -> Check:
            for index, limb in enumerate(limbs):
                writer.write(TENSOR, index * count + rows.start, limb)
            return Check.draw(self._parameters.ring, self._parameters.check_vectors, limbs)

        with (self._untrusted / matrix_file(handle)).open("xb") as file:
            writer = TensorWriter(file, {TENSOR: (torch.int8, (LIMBS, count, columns))})
            yield write
        self.stored[handle] = StoredMatrix(matrix_file(handle), writer.offsets[TENSOR], count)
        self.shapes[handle] = [count, columns]
