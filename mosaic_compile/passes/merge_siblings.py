"""Groups the layers that read the same input, so that they share one mask and one round trip."""

import dataclasses
from collections.abc import Hashable, Iterable

from mosaic_compile.passes.find_linears import Linear
from mosaic_compile.passes.frozen import Recipe


@dataclasses.dataclass(frozen=True)
class Group:
    """One round trip. A dummy has weights but no linears."""

    linears: tuple[Linear, ...]
    weights: tuple[Recipe, ...]
    offsets: tuple[int, ...]
    """For each linear, its first column in the result."""

    @property
    def rows(self) -> int:
        return sum(weight.rows for weight in self.weights)

    @property
    def columns(self) -> int:
        return self.weights[0].columns


def merge_siblings(linears: Iterable[Linear]) -> list[Group]:
    """The groups, in the order of their first layers."""
    families: dict[Hashable, list[Linear]] = {}
    for linear in linears:
        families.setdefault(linear.siblings, []).append(linear)
    return [_group(family) for family in families.values()]


def _group(family: list[Linear]) -> Group:
    offsets: dict[Recipe, int] = {}
    for linear in family:  # The same product twice is computed once.
        offsets.setdefault(linear.weight, sum(weight.rows for weight in offsets))
    return Group(tuple(family), tuple(offsets), tuple(offsets[linear.weight] for linear in family))
