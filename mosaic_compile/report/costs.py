"""What a plan costs, from shapes alone."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

from mosaic_compile.kernels.layout import LIMBS
from mosaic_compile.passes.merge_siblings import Group
from mosaic_compile.passes.pad_shapes import round_up
from mosaic_compile.passes.select_layers import client_work
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.runtime.supply import fair_batch, token_bytes


@dataclasses.dataclass
class Ledger:
    """Adds up the round trips of one call. Each matrix is counted once, however often it is used."""

    parameters: Parameters
    shards: int
    token_bucket: int
    round_trips: int = 0
    parameters_outsourced: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    client_work: int = 0
    local_work: int = 0
    client_bytes: int = 0
    worker_bytes: int = 0
    _held: set[Hashable] = dataclasses.field(default_factory=set)
    _mask_token_bytes: dict[Hashable, int] = dataclasses.field(default_factory=dict)

    def add(self, groups: Sequence[Group], arguments: Sequence[Any]) -> None:
        tokens, helper_rows = 0, self.parameters.weight_mask.height
        for group in groups:
            tokens = (group.linears[0].tokens or 0) if group.linears else tokens
            padded = round_up(tokens, self.token_bucket)
            sent, received = self.traffic(group)
            self.round_trips += bool(tokens)
            self.bytes_sent += padded * sent
            self.bytes_received += padded * received
            self.client_work += padded * client_work(self.parameters, group.rows, group.columns)
            self.local_work += tokens * sum(linear.weight.parameters for linear in group.linears)
            keys = tuple(weight.source(arguments).key for weight in group.weights)
            self._mask_token_bytes[keys] = token_bytes(self.parameters, group.rows, group.columns)
            for key, weight in zip(keys, group.weights, strict=True):
                if self._hold(key, weight.rows, weight.columns, self.secret_bytes(weight.rows)):
                    self.parameters_outsourced += weight.parameters
            basis_bytes = 4 * group.columns * self.parameters.activation_mask.height
            self._hold(group.columns, helper_rows, group.columns, basis_bytes)

    def _hold(self, key: Hashable, rows: int, columns: int, secret_bytes: int) -> bool:
        if key in self._held:
            return False
        self._held.add(key)
        check_bytes = LIMBS * self.parameters.check_vectors * (rows + min(rows, self.shards) * columns)
        self.client_bytes += secret_bytes + check_bytes
        self.worker_bytes += LIMBS * rows * columns
        return True

    def traffic(self, group: Group) -> tuple[int, int]:
        """The bytes sent and received for one token."""
        return LIMBS * group.columns * self.shards, LIMBS * (group.rows + self.parameters.weight_mask.height)

    def secret_bytes(self, rows: int) -> int:
        """L, J and the steps."""
        return rows * (
            self.parameters.weight_mask.secret_bytes + 4 * self.parameters.activation_mask.height + 8
        )

    def mask_bytes(self, limit: int) -> int:
        per_token = sum(self._mask_token_bytes.values())
        return per_token and 2 * per_token * fair_batch(limit, per_token)

    def totals(self) -> dict[str, Any]:
        return {
            field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.default == 0
        }
