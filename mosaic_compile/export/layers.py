"""Rebuilds the outsourced layers of an export. Their secrets stay in mapped files."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from mosaic_compile.errors import UsageError, WorkerError
from mosaic_compile.export.manifest import UNTRUSTED, Manifest, read_manifest
from mosaic_compile.export.tensor_file import map_tensors
from mosaic_compile.export.untrusted import matrix_file, read_matrix
from mosaic_compile.protocol.check import Check
from mosaic_compile.protocol.scaling import Quantizer
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.layer import Layer
from mosaic_compile.runtime.pool import Member, Shard
from mosaic_compile.runtime.weights import MaskedWeight, Width, row_blocks
from mosaic_compile.runtime.worker import LocalWorker


def restore_layers(manifest: Manifest, client: Client) -> list[Layer]:
    """The layer of each slot, installed on the client's workers."""
    content, pool, ring = manifest.content, client._pool, client._parameters.ring
    sibling = _Sibling(manifest.folder.parent / UNTRUSTED, manifest.export)

    def shard(handle: str, tensors: dict[str, Tensor]) -> Shard:
        check = Check(ring, tensors["check_vectors"], tensors["check_image"])
        shape = check.vectors.shape[2], check.image.shape[2]
        blocks = functools.partial(sibling.blocks, handle, *shape)
        shards[handle] = Shard(handle, ring.layout, *shape, blocks, preloaded=True)
        shards[handle].check = check
        return shards[handle]

    shards: dict[str, Shard] = {}
    widths, weights = {}, {}
    for handle, entry in content["widths"].items():
        tensors = map_tensors(manifest, matrix_file(handle))
        quantizer = Quantizer(tensors["signs"], entry["limit"], entry["by_peak"])
        seed = tensors["seed"].numpy().tobytes()
        widths[handle] = Width(seed, quantizer, tensors["basis"], [shard(handle, tensors)])
    for handle, entry in content["weights"].items():
        tensors = map_tensors(manifest, matrix_file(handle))
        secret = tuple(tensors[name] for name in sorted(tensors) if name.startswith("secret."))
        weights[handle] = MaskedWeight(
            widths[entry["width"]], tensors["steps"], secret, tensors["projection"], [shard(handle, tensors)]
        )
        pool.counters.add(parameters_outsourced=entry["parameters"])

    sizes = {handle: shards[handle].rows * shards[handle].columns for handle in weights}
    total, homes, layers = sum(sizes.values()), dict[str, list[Member]](), []
    for handles in content["layers"]:
        known = [homes[handle] for handle in handles if handle in homes]
        members = known[0] if known else pool.place(sum(sizes[handle] for handle in handles), total)
        homes |= dict.fromkeys(handles, members)
        for handle in (*handles, content["weights"][handles[0]]["width"]):
            _map_into(members[0], shards[handle], sibling)
        layers.append(client._cache.adopt([weights[handle] for handle in handles], members))
    uploaded = [h for h in sibling.uploaded if h in weights and content["weights"][h]["parameters"]]
    pool.counters.add(weights_uploaded=len(uploaded))
    for layer in layers:
        layer.supply.prime()
    return layers


def _map_into(member: Member, shard: Shard, sibling: "_Sibling") -> None:
    """A worker in this process needs no upload: it takes the mapped file."""
    if isinstance(member.worker, LocalWorker) and shard.handle not in member.resident:
        if not sibling.exists():
            raise UsageError(
                f"A worker in this process needs {sibling.folder}, which does not exist. Put the export's "
                "untrusted folder there, or give the URL of a worker that serves it with --load."
            )
        limbs = sibling.matrix(shard.handle, shard.rows, shard.columns)
        member.hold(shard)
        member.call(member.worker._adopt, shard.handle, shard.layout, limbs)
        member.resident.add(shard.handle)


class _Sibling:
    """The untrusted folder, opened only for a worker that lacks a matrix. Its bytes are only passed on."""

    def __init__(self, folder: Path, export: str) -> None:
        self.folder, self._export = folder, export
        self.uploaded: set[str] = set()

    def exists(self) -> bool:
        return os.path.exists(self.folder)

    @functools.cached_property
    def _manifest(self) -> Manifest:
        manifest = read_manifest(self.folder, UNTRUSTED)
        if manifest.export != self._export:
            raise UsageError(
                f"The two halves come from different exports: the trusted one from {self._export}, and "
                f"{self.folder} from {manifest.export}. Use the two folders that were written together."
            )
        return manifest

    def matrix(self, handle: str, rows: int, columns: int) -> Tensor:
        return read_matrix(self._manifest, handle, [rows, columns])

    def blocks(self, handle: str, rows: int, columns: int) -> Iterator[Tensor]:
        if not self.exists():
            raise WorkerError(
                f"it does not hold export {self._export}, and there is no {self.folder} to upload it from. "
                "Start it with --load and the untrusted half of this export, not that of a different export"
            )
        limbs = self.matrix(handle, rows, columns)
        self.uploaded.add(handle)
        return (limbs[:, part].contiguous() for part in row_blocks(range(rows), columns))
