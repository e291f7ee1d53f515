"""The untrusted side. Nothing here, or imported here, handles a secret."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mosaic_compile.errors import UnknownHandleError, UsageError, WorkerError
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.kernels.memory import empty
from mosaic_compile.kernels.routes import kernels_for


class HandshakeError(WorkerError):
    """The token, the certificate or the version is wrong. Only a change of settings mends that."""


class NoRoomError(WorkerError):
    """The worker lacks the memory for this request. It can go on with what it holds."""


def is_out_of_memory(error: Exception) -> bool:
    cpu_allocator = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    return cpu_allocator or isinstance(error, NoRoomError | MemoryError | torch.OutOfMemoryError)


class Worker(abc.ABC):
    """Holds masked matrices under opaque handles, and multiplies masked activations by them.

    Methods may be called from several threads. A handle that the worker does not hold raises
    `UnknownHandleError`, which makes the client upload again; any other failure is a `WorkerError`.
    """

    name = "worker"
    """What errors and reports call this worker."""

    in_process = True
    """False if `gemm` mostly waits. The client then works meanwhile, and pipelines long inputs."""

    def connect(self) -> None:  # noqa: B027
        """Raise if the worker cannot be used. The client asks before it masks its first weight."""

    @abc.abstractmethod
    def allocate(self, handle: str, layout: Layout, rows: int, columns: int) -> None:
        """Make room for a matrix, replacing any with the same handle."""

    @abc.abstractmethod
    def write(self, handle: str, first_row: int, limbs: Tensor) -> None:
        """Store the next rows of a matrix, int8 [4, rows, columns]. A block may be sent again."""

    @abc.abstractmethod
    def stack(self, handle: str, parts: Sequence[str], rows: int) -> None:
        """Let `handle` stand for the matrices `parts`, one above the other, `rows` rows in all."""

    @abc.abstractmethod
    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        """Multiply int8 [4, tokens, columns] by a stack, transposed: reduced int8 [4, tokens, rows]."""

    @abc.abstractmethod
    def free(self, handle: str) -> None:
        """Forget a matrix or a stack. The garbage collector calls this, so it must not block or raise."""


@dataclasses.dataclass
class _Matrix:
    layout: Layout
    limbs: Tensor
    written: int


class LocalWorker(Worker):
    """A worker in this process, on `device`. It shows the protocol, but isolates nothing.

    Every product passes through `gemm`, so a subclass can audit the traffic.
    """

    def __init__(self, device: str | torch.device = "cpu") -> None:
        try:
            self.device = torch.empty(0, device=device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise UsageError(
                f"Cannot use {device!r} as a worker: {str(error).splitlines()[0]}. Give a device of this "
                "machine, such as 'cpu' or 'cuda:0', or a URL, such as 'grpcs://host:7443'."
            ) from None
        if self.device.type == "meta":
            raise UsageError("The meta device cannot compute. Give a device such as 'cpu' or 'cuda:0'.")
        self.name = str(self.device)
        self._matrices: dict[str, _Matrix] = {}
        self._stacks: dict[str, tuple[str, ...]] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_matrices": {}, "_stacks": {}}

    @property
    def bytes_held(self) -> int:
        """The size of the matrices that this worker holds now."""
        return sum(matrix.limbs.numel() for matrix in self._matrices.copy().values())

    def allocate(self, handle: str, layout: Layout, rows: int, columns: int) -> None:
        self._matrices.pop(handle, None)
        with torch.inference_mode(False):
            self._matrices[handle] = _Matrix(
                layout, empty((LIMBS, rows, columns), torch.int8, self.device), 0
            )

    def _adopt(self, handle: str, layout: Layout, limbs: Tensor) -> None:
        """Hold a whole matrix. One that is already on the device, such as a mapped file, is not copied."""
        self._matrices[handle] = _Matrix(layout, limbs.to(self.device), limbs.shape[1])

    def write(self, handle: str, first_row: int, limbs: Tensor) -> None:
        if (matrix := self._matrices.get(handle)) is None:
            raise UnknownHandleError("it does not hold the matrix being written")
        _require_limbs(limbs, matrix.limbs.shape[2])
        stop = first_row + limbs.shape[1]
        if not 0 <= first_row <= matrix.written or stop > matrix.limbs.shape[1]:
            raise WorkerError(f"rows {first_row} to {stop} do not continue the matrix")
        matrix.limbs[:, first_row:stop] = limbs
        matrix.written = max(matrix.written, stop)

    def stack(self, handle: str, parts: Sequence[str], rows: int) -> None:
        matrices = self._complete(parts)
        if len({(matrix.layout, matrix.limbs.shape[2]) for matrix in matrices}) != 1:
            raise WorkerError("a stack needs matrices of one ring and one width")
        if sum(matrix.written for matrix in matrices) != rows:
            raise WorkerError(f"the matrices of the stack do not have {rows} rows in all")
        self._stacks[handle] = tuple(parts)

    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        if (parts := self._stacks.get(handle)) is None:
            raise UnknownHandleError("it does not hold the stack")
        matrices = self._complete(parts)
        _require_limbs(limbs, matrices[0].limbs.shape[2])
        limbs, sizes = limbs.to(self.device), [matrix.written for matrix in matrices]
        reply = empty((LIMBS, limbs.shape[1], sum(sizes)), torch.int8, self.device)
        for matrix, out in zip(matrices, reply.split_with_sizes(sizes, 2), strict=True):
            self._multiply(matrix.layout, limbs, matrix.limbs, out)
        return reply

    def _multiply(self, layout: Layout, limbs: Tensor, matrix: Tensor, out: Tensor) -> None:
        kernels_for(self.device).limb_product(layout, limbs, matrix, out)

    def free(self, handle: str) -> None:
        self._matrices.pop(handle, None)
        self._stacks.pop(handle, None)

    def _complete(self, handles: Sequence[str]) -> list[_Matrix]:
        found = [self._matrices.get(handle) for handle in handles]
        matrices = [matrix for matrix in found if matrix and matrix.written == matrix.limbs.shape[1]]
        if len(matrices) < len(found):
            raise UnknownHandleError("it does not hold every matrix of the stack")
        return matrices


def _require_limbs(limbs: Tensor, columns: int) -> None:
    if limbs.dtype != torch.int8 or limbs.dim() != 3 or (limbs.shape[0], limbs.shape[2]) != (LIMBS, columns):
        raise WorkerError(f"expected int8 limbs [4, any, {columns}], got {limbs.dtype} {list(limbs.shape)}")
