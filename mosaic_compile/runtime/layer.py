"""One outsourced layer at run time: weights that read the same input, and share a round trip."""

import collections
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mosaic_compile.errors import IntegrityError, MosaicError
from mosaic_compile.kernels.memory import empty
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.protocol.linear import weight_correction
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.secret import Secretive
from mosaic_compile.runtime.pool import IN_FLIGHT, Member, Pool, Stack
from mosaic_compile.runtime.supply import MaskBudget, MaskSupply
from mosaic_compile.runtime.weights import MaskedWeight

Answer = tuple[Member, Tensor]
# Long inputs go in chunks, which bounds memory. Shorter ones keep a pipeline to a remote worker full.
_CHUNK_TOKENS, _PIPELINED_CHUNK_TOKENS = 512, 128


class _Chunk(NamedTuple):
    masked: Tensor
    correction: Tensor
    steps: Tensor
    answers: list[Callable[[], Answer]]


class Layer(Secretive):
    """Calling it runs all six steps, fused and pipelined. The methods run them one at a time."""

    def __init__(
        self,
        parameters: Parameters,
        pool: Pool,
        budget: MaskBudget,
        weights: Sequence[MaskedWeight],
        members: Sequence[Member],
    ) -> None:
        width = weights[0].width
        self._parameters, self._pool, self._layout = parameters, pool, parameters.ring.layout
        self._kernels = kernels_for(width.basis.device)
        self._weight_steps = torch.cat([weight.steps for weight in weights])
        self._weight_secrets = [weight.weight_secret for weight in weights]
        self._answered = threading.local()
        self.weights, self.quantizer, self.rows = weights, width.quantizer, len(self._weight_steps)
        self.supply = MaskSupply(parameters, width.basis, [weight.projection for weight in weights], budget)
        matrices = [*(weight.shards for weight in weights), width.shards]
        shares = [[matrix[index] for matrix in matrices] for index in range(len(members))]
        self.stacks = [
            Stack([shard for shard in share if shard], member)
            for share, member in zip(shares, members, strict=True)
            if any(share)
        ]
        self._sizes = [[shard.rows if shard else 0 for shard in share] for share in shares if any(share)]

    def __call__(self, x: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
        """x [l, n] times the weights, plus the bias, as [l, m]."""
        tokens, concurrent = x.shape[0], self._pool.concurrent
        if not tokens:
            return x.new_empty((0, self.rows), dtype=dtype)
        self._pool.counters.add(round_trips=1)
        size = _PIPELINED_CHUNK_TOKENS if concurrent else _CHUNK_TOKENS
        if tokens <= size:
            return self._finish(self._start(x), bias, dtype)
        out = empty((tokens, self.rows), dtype, x.device)
        under_way: collections.deque[tuple[Tensor, _Chunk]] = collections.deque()
        for start in range(0, tokens, size):
            under_way.append((out[start : start + size], self._start(x[start : start + size])))
            while len(under_way) >= (IN_FLIGHT if concurrent and start + size < tokens else 1):
                part, chunk = under_way.popleft()
                part.copy_(self._finish(chunk, bias, dtype))
        return out

    def _start(self, x: Tensor) -> _Chunk:
        began, quantizer = time.perf_counter(), self.quantizer
        mask, correction = self.supply.take(x.shape[0])
        masked, steps = self._kernels.encode(
            self._layout, x, quantizer.signs, quantizer.limit, quantizer.by_peak, mask
        )
        answers = self._send(masked)
        self.supply.work_ahead()
        self._pool.counters.add(masking_seconds=time.perf_counter() - began)
        return _Chunk(masked, correction, steps, answers)

    def _finish(self, chunk: _Chunk, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
        answers = self._wait(chunk.answers)
        began = time.perf_counter()
        products, second = self._open(chunk.masked, answers)
        out = self._kernels.decode(
            self._layout, products, chunk.correction, second, chunk.steps, self._weight_steps, bias, dtype
        )
        self._pool.counters.add(unmasking_seconds=time.perf_counter() - began)
        return out

    def _send(self, masked: Tensor) -> list[Callable[[], Answer]]:
        return [self._pool.start(stack.member, self._pool.multiply, stack, masked) for stack in self.stacks]

    def _wait(self, pending: list[Callable[[], Answer]]) -> list[Answer]:
        began = time.perf_counter()
        answers = [result() for result in pending]
        self._pool.counters.add(waiting_seconds=time.perf_counter() - began)
        return answers

    def _open(self, masked: Tensor, answers: list[Answer]) -> tuple[Tensor, Tensor]:
        """Check each shard apart, and only then read them: Y′ and Q·Lᵀ."""
        cheats = []
        for stack, (member, reply) in zip(self.stacks, answers, strict=True):
            try:
                if member.refused:  # Its replies still under way get no further chance at the check.
                    raise IntegrityError("an earlier reply was wrong")
                stack.check.verify(masked, reply)
            except IntegrityError as error:
                member.refused = True
                cheats.append((member, error))
        for member, cause in cheats:
            member.refuse(cause)
        self._pool.counters.add(checks_passed=len(answers))
        whole = answers[0][1]
        if len(answers) > 1:
            pieces = [reply.split(sizes, 2) for (_, reply), sizes in zip(answers, self._sizes, strict=True)]
            whole = torch.cat([piece for matrix in zip(*pieces, strict=True) for piece in matrix], 2)
        products, helper_products = whole[:, :, : self.rows], whole[:, :, self.rows :]
        return products, weight_correction(self._parameters, self._weight_secrets, helper_products)

    def mask(self, integers: Tensor) -> tuple[Tensor, Tensor]:
        """X′ and K."""
        began = time.perf_counter()
        mask, correction = self.supply.take(integers.shape[0])
        masked = self._parameters.ring.limbs(integers, mask)
        self.supply.work_ahead()
        self._pool.counters.add(masking_seconds=time.perf_counter() - began)
        return masked, correction.clone(memory_format=torch.contiguous_format)

    def remote_gemm(self, masked: Tensor) -> Tensor:
        """The replies of all shards, side by side and unchecked."""
        if not masked.shape[1]:
            return masked.new_empty((*masked.shape[:2], sum(stack.rows for stack in self.stacks)))
        self._pool.counters.add(round_trips=1)
        self._answered.members, replies = zip(*self._wait(self._send(masked)), strict=True)
        return torch.cat(replies, 2)

    def unmask(self, reply: Tensor, masked: Tensor, correction: Tensor) -> Tensor:
        """Ŷ, for a reply that `remote_gemm` gave this thread."""
        if not masked.shape[1]:
            return torch.empty_like(correction)
        if not hasattr(self._answered, "members"):
            raise MosaicError("mosaic::unmask needs the result of mosaic::remote_gemm from the same thread.")
        began = time.perf_counter()
        replies = reply.split([stack.rows for stack in self.stacks], 2)
        products, second = self._open(masked, list(zip(self._answered.members, replies, strict=True)))
        out = self._kernels.unmask(self._layout, products, correction, second)
        self._pool.counters.add(unmasking_seconds=time.perf_counter() - began)
        return out

    def dequant(self, values: Tensor, steps: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
        return self._kernels.dequant(values, steps, self._weight_steps, bias, dtype)
