"""The result of `mc.explain`."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence

from torch.fx import GraphModule

from mosaic_compile.report.svg import draw
from mosaic_compile.report.table import render


@dataclasses.dataclass(frozen=True, kw_only=True)
class LayerReport:
    """One layer. Costs that siblings share are split among them by their rows."""

    name: str
    shape: tuple[int, ...]
    outsourced: bool
    reason: str = ""
    """Why it stays local."""
    calls: int = 1
    client_work: int = 0
    """Ring multiplications a token."""
    local_work: int = 0
    """Multiplications a token without outsourcing."""
    client_bytes: int = 0
    worker_bytes: int = 0
    bytes_per_token: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explanation:
    """`print` it for a table. Totals are for one call with the example inputs, and named as in `Stats`."""

    layers: tuple[LayerReport, ...]
    round_trips: int
    parameters_outsourced: int
    bytes_sent: int
    bytes_received: int
    client_work: int
    local_work: int
    client_bytes: int
    """Without the masks made ahead, which `mask_bytes` gives."""
    mask_bytes: int
    worker_bytes: int
    round_trip_ms: float
    bandwidth_gbps: float
    predicted_seconds: float
    """On the network. The time that each side computes comes on top."""
    security: str
    unpadded: dict[str, int] | None
    """With padding: the same totals without it."""
    _graphs: Sequence[tuple[Callable[[], GraphModule], Sequence[str]]] = dataclasses.field(
        repr=False, compare=False
    )

    @functools.cached_property
    def graphs(self) -> list[GraphModule]:
        """Each captured graph, with the six mosaic nodes in place of its linear layers."""
        return [build() for build, _ in self._graphs]

    def to_json(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}
        return json.dumps(fields, default=dataclasses.asdict, indent=2)

    def to_svg(self) -> str:
        """The partitioned graphs, coloured by trust."""
        return draw(
            list(zip(self.graphs, (labels for _, labels in self._graphs), strict=True)), self.security
        )

    def __str__(self) -> str:
        return render(self)

    __repr__ = __str__
