"""Masking a weight once, a block of rows at a time, and what the client keeps of it."""

import dataclasses
import weakref
from collections.abc import Callable, Iterator, Sequence

from cryptography.hazmat.primitives.poly1305 import Poly1305
from torch import Tensor

from mosaic_compile.errors import MosaicError
from mosaic_compile.kernels.memory import empty
from mosaic_compile.protocol.check import Check
from mosaic_compile.protocol.linear import PublicMatrices, mask_weight_rows, project_weight_rows
from mosaic_compile.protocol.masks import Secret
from mosaic_compile.protocol.sampling import RandomStream, fresh_key
from mosaic_compile.protocol.scaling import Quantizer
from mosaic_compile.protocol.secret import Secretive
from mosaic_compile.runtime.pool import Member, Pool, Shard, new_handle
from mosaic_compile.runtime.source import WeightSource

# Temporaries take about 25 bytes an element. Below 128 rows, the products lose speed.
_BLOCK_ELEMENTS = 1 << 21
_MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS = 128, 2048


@dataclasses.dataclass(repr=False, eq=False)
class Width(Secretive):
    """What all the weights with n columns share."""

    seed: bytes
    """Expands to M and N."""
    quantizer: Quantizer
    basis: Tensor
    """N, elements [n, h]."""
    shards: list[Shard | None]
    """M, split by rows. A worker whose share is empty has None."""


@dataclasses.dataclass(repr=False, eq=False)
class MaskedWeight(Secretive):
    width: Width
    steps: Tensor
    """What one unit of each row of Ŵ is worth, FP64 [m]."""
    weight_secret: Secret
    """L."""
    projection: Tensor
    """J, elements [m, h]. Only mask refills read it."""
    shards: list[Shard | None]
    """W′, split by rows."""

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in (self.steps, self.projection, *self.weight_secret))


def _shares(rows: int, count: int) -> list[range]:
    return [range(rows * index // count, rows * (index + 1) // count) for index in range(count)]


def row_blocks(share: range, columns: int) -> list[slice]:
    size = min(max(_BLOCK_ELEMENTS // columns // 32 * 32, _MIN_BLOCK_ROWS), _MAX_BLOCK_ROWS)
    return [slice(start, min(start + size, share.stop)) for start in share[::size]]


def _send_shard(
    pool: Pool,
    member: Member,
    public: PublicMatrices,
    share: range,
    first_time: Callable[[slice], Tensor],
    again: Callable[[PublicMatrices, list[slice]], Iterator[Tensor]],
) -> Shard | None:
    """Upload the blocks that `first_time` makes, and build their check. `again` repeats them later."""
    if not share:
        return None
    parameters, blocks = public.parameters, row_blocks(share, public.width)
    unexpanded = dataclasses.replace(public)
    shard = Shard(
        new_handle(),
        parameters.ring.layout,
        len(share),
        public.width,
        lambda: again(dataclasses.replace(unexpanded), blocks),
    )

    def checked() -> Iterator[Tensor]:
        for index, rows in enumerate(blocks):
            limbs = first_time(rows)
            check = Check.draw(parameters.ring, parameters.check_vectors, limbs)
            shard.check = Check.stack([shard.check, check]) if index else check
            yield limbs

    pool.offer(member, shard, checked())
    return shard


def prepare_width(pool: Pool, members: Sequence[Member], public: PublicMatrices) -> Width:
    quantizer = public.parameters.quantizer(public.width, public.device)
    shards = [
        _send_shard(pool, member, public, share, public.helper_limbs, _repeat_helper)
        for member, share in zip(
            members, _shares(public.parameters.weight_mask.height, len(members)), strict=True
        )
    ]
    return Width(public.seed, quantizer, public.basis(), shards)


def _repeat_helper(public: PublicMatrices, blocks: list[slice]) -> Iterator[Tensor]:
    return map(public.helper_limbs, blocks)


class _Masker(Secretive):
    """Derives L and E_w from one key, so that the client can repeat W′ without storing it."""

    def __init__(self, source: WeightSource, quantizer: Quantizer) -> None:
        self._key, self._quantizer, self._build = fresh_key(), quantizer, source.build
        self._tensors = [weakref.ref(tensor) for tensor in source.tensors]
        self._digest_key = fresh_key()
        self._digests: dict[int, bytes] = {}

    def matrix(self) -> Tensor:
        tensors = [reference() for reference in self._tensors]
        live = [tensor.detach() for tensor in tensors if tensor is not None]
        if len(live) < len(tensors):
            raise MosaicError("A worker needs a weight again, but its model has been deleted.")
        return self._build(*live)

    def mask(
        self, public: PublicMatrices, matrix: Tensor, rows: slice
    ) -> tuple[Tensor, Secret, Tensor, Tensor]:
        integers, steps = self._quantizer(matrix[rows])
        stream = RandomStream(self._key, f"weight rows from {rows.start}", public.device)
        limbs, secret, noisy = mask_weight_rows(public, stream, integers)
        # Two different weights under one mask would reveal their difference. No digest is ever shown,
        # so one key can serve them all.
        digest = Poly1305.generate_tag(self._digest_key, limbs.cpu().numpy().data.cast("B"))
        if self._digests.setdefault(rows.start, digest) != digest:
            raise MosaicError(
                "A worker needs a weight again, but it has changed since it was masked. "
                "Call client.refresh() after editing weights in ways that PyTorch does not record."
            )
        return limbs, secret, noisy, steps

    def repeat(self, public: PublicMatrices, blocks: list[slice]) -> Iterator[Tensor]:
        matrix = self.matrix()
        return (self.mask(public, matrix, rows)[0] for rows in blocks)


def mask_weight(
    pool: Pool,
    members: Sequence[Member],
    public: PublicMatrices,
    width: Width,
    source: WeightSource,
    advance: Callable[[float], None],
) -> MaskedWeight:
    """Mask a weight under fresh secrets, and upload one shard to each of `members`."""
    masker = _Masker(source, width.quantizer)
    matrix = masker.matrix()
    kept: list[Tensor] = []

    def first_time(rows: slice) -> Tensor:
        limbs, secret, noisy, steps = masker.mask(public, matrix, rows)
        parts = (steps, project_weight_rows(public, noisy), *secret)
        if not kept:
            kept.extend(empty((source.rows, *part.shape[1:]), part.dtype, part.device) for part in parts)
        for whole, part in zip(kept, parts, strict=True):
            whole[rows] = part
        advance(noisy.numel())
        return limbs

    shards = [
        _send_shard(pool, member, public, share, first_time, masker.repeat)
        for member, share in zip(members, _shares(source.rows, len(members)), strict=True)
    ]
    pool.counters.add(weights_uploaded=1 if source.parameters else 0, parameters_outsourced=source.parameters)
    steps, projection, *secret = kept
    return MaskedWeight(width, steps, tuple(secret), projection, shards)
