"""One worker shared among clients: separate handles, quotas and leases."""

import dataclasses
import threading
import time
from collections.abc import Iterable, Sequence

from torch import Tensor

from mosaic_compile.errors import UnknownHandleError
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.worker import LocalWorker, NoRoomError, Worker

# Bookkeeping counts against the quotas too, which bounds the number of handles and of clients.
HANDLE_BYTES, PART_BYTES = 2048, 16


@dataclasses.dataclass(eq=False)
class _Item:
    """A matrix, or a stack if it has parts."""

    name: str
    """Its handle on the worker."""
    rows: int
    columns: int
    cost: int
    parts: tuple["_Item", ...] = ()
    live: bool = True


@dataclasses.dataclass
class _Tenant:
    seen: float
    items: dict[str, _Item] = dataclasses.field(default_factory=dict)
    used: int = 0


class Store:
    """`client` is a name that no other client can produce. The worker gets one call at a time."""

    def __init__(self, worker: Worker, memory: int, client_memory: int, lease: float) -> None:
        self._worker, self._client_memory = worker, client_memory
        self._tenants: dict[str, _Tenant] = {}
        self._shared: dict[str, _Item] = {}
        self._lock = threading.Lock()
        self.memory, self.lease = memory, lease
        self.used = self.preloaded = self.expired = 0
        self.product_seconds = 0.0

    @property
    def clients(self) -> int:
        return len(self._tenants)

    def preload(self, handle: str, layout: Layout, limbs: Tensor) -> None:
        """Hold a matrix that every client may stack, and none can change. It counts against no quota."""
        _, rows, columns = limbs.shape
        item = _Item(f"shared/{handle}", rows, columns, limbs.numel())
        with self._lock:
            if handle in self._shared:
                return
            if isinstance(self._worker, LocalWorker):
                self._worker._adopt(item.name, layout, limbs)
            else:
                self._worker.allocate(item.name, layout, rows, columns)
                step = wire.MAX_TENSOR_BYTES // (LIMBS * columns)
                for row in range(0, rows, step):
                    self._worker.write(item.name, row, limbs[:, row : row + step])
            self._shared[handle] = item
            self.preloaded += item.cost

    def allocate(self, client: str, handle: str, layout: Layout, rows: int, columns: int) -> None:
        wire.require_shape(rows, columns)
        item = _Item(f"{client}/{handle}", rows, columns, LIMBS * rows * columns + HANDLE_BYTES)
        with self._lock:
            self._make_room(client, handle, item)
            self._worker.allocate(item.name, layout, rows, columns)
            self._add(client, handle, item)

    def stack(self, client: str, handle: str, parts: Sequence[str], rows: int) -> None:
        if not 1 <= len(parts) <= wire.MAX_HANDLES or handle in parts:
            raise wire.MalformedError(f"a stack has 1 to {wire.MAX_HANDLES:,} parts, other than itself")
        with self._lock:
            own = self._items(client)
            matrices = [item for part in parts if (item := own.get(part) or self._shared.get(part))]
            if len(matrices) < len(parts) or any(matrix.parts for matrix in matrices):
                raise UnknownHandleError("it does not hold every matrix of the stack")
            if sum(matrix.rows for matrix in matrices) != rows:
                raise wire.MalformedError(f"the matrices of the stack do not have {rows:,} rows in all")
            wire.require_shape(rows, matrices[0].columns)
            cost = HANDLE_BYTES + PART_BYTES * len(parts)
            item = _Item(f"{client}/{handle}", rows, matrices[0].columns, cost, tuple(matrices))
            self._make_room(client, handle, item)
            self._worker.stack(item.name, [matrix.name for matrix in matrices], rows)
            self._add(client, handle, item)

    def admit_write(self, client: str, handle: str, first_row: int, rows: int, columns: int) -> _Item:
        """The matrix for a block of this shape. Call it before making room for the block."""
        matrix = self._items(client).get(handle)
        if matrix is None or matrix.parts:
            raise UnknownHandleError("it does not hold the matrix being written")
        if columns != matrix.columns or first_row + rows > matrix.rows:
            raise wire.MalformedError("the block does not fit the matrix")
        _require_size(rows, columns)
        return matrix

    def write(self, matrix: _Item, first_row: int, limbs: Tensor) -> None:
        with self._lock:
            _require_live(matrix)
            self._worker.write(matrix.name, first_row, limbs)

    def admit_product(self, client: str, handle: str, tokens: int, columns: int) -> _Item:
        """The stack for an input of this shape. Call it before making room for the input."""
        stack = self._items(client).get(handle)
        if stack is None or not stack.parts:
            raise UnknownHandleError("it does not hold the stack")
        if columns != stack.columns:
            raise wire.MalformedError(f"the stack has {stack.columns:,} columns, not {columns:,}")
        _require_size(tokens, max(columns, stack.rows))
        return stack

    def multiply(self, stack: _Item, limbs: Tensor) -> Tensor:
        with self._lock:
            _require_live(stack, *stack.parts)
            began = time.perf_counter()
            reply = self._worker.gemm(stack.name, limbs).cpu()
            self.product_seconds += time.perf_counter() - began
        return reply

    def renew(self, client: str, unwanted: Sequence[str]) -> None:
        if len(unwanted) > wire.MAX_HANDLES:
            raise wire.MalformedError(f"a message frees at most {wire.MAX_HANDLES:,} handles")
        if self._items(client) and unwanted:
            with self._lock:
                self._free(client, unwanted)

    def close(self, client: str) -> None:
        with self._lock:
            self._free(client, list(self._items(client)))

    def expire(self) -> None:
        """Drop all that belongs to clients not heard from for a lease."""
        now = time.monotonic()  # Waiting for the lock must not age anybody.
        with self._lock:
            for client, tenant in list(self._tenants.items()):
                if now - tenant.seen > self.lease:
                    self._free(client, list(tenant.items))
                    self.expired += 1

    def _items(self, client: str) -> dict[str, _Item]:
        """What the client holds. Asking extends its lease."""
        if (tenant := self._tenants.get(client)) is None:
            return {}
        tenant.seen = time.monotonic()
        return tenant.items

    def _make_room(self, client: str, handle: str, item: _Item) -> None:
        if not 1 <= len(handle) <= wire.MAX_HANDLE_LENGTH:
            raise wire.MalformedError(f"a handle has 1 to {wire.MAX_HANDLE_LENGTH} characters")
        replaced = self._items(client).get(handle)
        extra = item.cost - (replaced.cost if replaced else 0)
        own = self._tenants[client].used if client in self._tenants else 0
        for used, limit, what in (
            (self.used, self.memory, "the server's quota (--memory)"),
            (own, self._client_memory, "one client's quota (--client-memory)"),
        ):
            if used + extra > limit:
                raise NoRoomError(f"{extra:,} more bytes would exceed {what} of {limit:,} bytes")
        self._free(client, [handle])

    def _add(self, client: str, handle: str, item: _Item) -> None:
        tenant = self._tenants.setdefault(client, _Tenant(time.monotonic()))
        tenant.items[handle] = item
        tenant.used += item.cost
        self.used += item.cost

    def _free(self, client: str, handles: Iterable[str]) -> None:
        if (tenant := self._tenants.get(client)) is None:
            return
        for handle in handles:
            if item := tenant.items.pop(handle, None):
                item.live = False
                tenant.used -= item.cost
                self.used -= item.cost
                self._worker.free(item.name)
        if not tenant.items:
            del self._tenants[client]


def _require_size(rows: int, columns: int) -> None:
    if not 0 < LIMBS * rows * columns <= wire.MAX_TENSOR_BYTES:
        raise wire.MalformedError(f"a call carries 1 to {wire.MAX_TENSOR_BYTES:,} bytes each way")


def _require_live(*items: _Item) -> None:
    """A matrix that was replaced may have another shape than the one admitted."""
    for item in items:
        if not item.live:
            raise UnknownHandleError("a matrix has been freed or replaced")
