"""Masked weights by the identity of their tensors: masked once, renewed on change, freed with the model."""

import contextlib
import dataclasses
import functools
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Sequence

import torch

from mosaic_compile.protocol.linear import PublicMatrices
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.sampling import fresh_key
from mosaic_compile.runtime.forking import ResetOnFork
from mosaic_compile.runtime.layer import Layer
from mosaic_compile.runtime.pool import Member, Pool
from mosaic_compile.runtime.progress import progress
from mosaic_compile.runtime.source import WeightSource, fingerprint
from mosaic_compile.runtime.supply import MaskBudget
from mosaic_compile.runtime.weights import MaskedWeight, Width, mask_weight, prepare_width

Group = Sequence[WeightSource]
Keys = tuple[Hashable, ...]


@dataclasses.dataclass
class _Entry:
    weight: MaskedWeight
    members: Sequence[Member]
    fingerprint: list[Hashable]
    tensors: list[weakref.ref[torch.Tensor]]


class WeightCache(ResetOnFork):
    def __init__(self, parameters: Parameters, pool: Pool, budget: MaskBudget) -> None:
        super().__init__()
        self._parameters, self._pool, self._budget = parameters, pool, budget
        self._entries: dict[Hashable, _Entry] = {}
        self._layers: dict[Keys, Layer] = {}
        self._widths: weakref.WeakValueDictionary[tuple[int, torch.device], Width] = (
            weakref.WeakValueDictionary()
        )

    def _reset(self) -> None:
        self._lock = threading.RLock()

    def bind(self, groups: Sequence[Group], model_size: int = 0) -> list[Layer]:
        """A ready layer for each group of weights. Whatever is new or has changed is masked now.

        `model_size` is the number of weight elements in the whole model, if the groups are only a part.
        """
        keys = [layer_keys(group) for group in groups]
        with self._lock:
            for group, group_keys in zip(groups, keys, strict=True):
                for source, key in zip(group, group_keys, strict=True):
                    entry = self._entries.get(key)
                    if entry and entry.fingerprint != fingerprint(source.tensors):
                        self._drop_changed()
            if any(group_keys not in self._layers for group_keys in keys):
                began = time.perf_counter()
                with torch.no_grad():
                    self._create(dict(zip(keys, groups, strict=True)), model_size)
                self._pool.counters.add(setup_seconds=time.perf_counter() - began)
            return [self._layers[group_keys] for group_keys in keys]

    def clear(self) -> None:
        with self._lock:
            self._layers.clear()
            self._entries.clear()

    def memory(self) -> tuple[int, int]:
        """The bytes held now by the client, and by its workers."""
        weights = {weight for layer in self._layers.copy().values() for weight in layer.weights}
        widths = {weight.width for weight in weights}
        shards = [shard for item in (*weights, *widths) for shard in item.shards if shard]  # type: ignore[attr-defined]
        client = sum(weight.nbytes for weight in weights) + sum(width.basis.nbytes for width in widths)
        client += sum(shard.check.vectors.nbytes + shard.check.image.nbytes for shard in shards)
        copies = [sum(shard.handle in member.resident for member in self._pool.members) for shard in shards]
        held = sum(
            4 * shard.rows * shard.columns * count for shard, count in zip(shards, copies, strict=True)
        )
        return client + self._budget.held(), held

    def adopt(self, weights: Sequence[MaskedWeight], members: Sequence[Member]) -> Layer:
        """A layer from weights that were masked elsewhere. It lives as long as the client."""
        layer = self._layer(weights, members)
        self._layers[(layer,)] = layer
        return layer

    def _layer(self, weights: Sequence[MaskedWeight], members: Sequence[Member]) -> Layer:
        layer = Layer(self._parameters, self._pool, self._budget, weights, members)
        for stack in layer.stacks:
            self._pool.install(stack)
        return layer

    def _create(self, groups: dict[Keys, Group], model_size: int) -> None:
        new = {keys: group for keys, group in groups.items() if keys not in self._layers}
        sizes = {
            key: source.rows * source.columns
            for keys, group in new.items()
            for key, source in zip(keys, group, strict=True)
            if key not in self._entries
        }
        total = sum(sizes.values())
        if total >= model_size:
            self._pool.begin_model()
        expanded: dict[tuple[int, torch.device], PublicMatrices] = {}
        with progress("Masking weights", total) if total else contextlib.nullcontext() as advance:
            for keys, group in new.items():
                known = [self._entries[key].members for key in keys if key in self._entries]
                size = sum(source.rows * source.columns for source in group)
                members = known[0] if known else self._pool.place(size, max(total, model_size))
                for key, source in zip(keys, group, strict=True):
                    if key not in self._entries and advance:
                        self._entries[key] = self._mask(key, source, members, expanded, advance)
                self._layers[keys] = self._layer([self._entries[key].weight for key in keys], members)
        expanded.clear()
        for keys in new:
            self._layers[keys].supply.prime()

    def _mask(
        self,
        key: Hashable,
        source: WeightSource,
        members: Sequence[Member],
        expanded: dict[tuple[int, torch.device], PublicMatrices],
        advance: Callable[[float], None],
    ) -> _Entry:
        where = (source.columns, source.device)
        width = self._widths.get(where)
        if width is None:
            expanded[where] = PublicMatrices(self._parameters, fresh_key(), *where)
            width = self._widths[where] = prepare_width(self._pool, members, expanded[where])
        public = expanded.setdefault(where, PublicMatrices(self._parameters, width.seed, *where))
        before = fingerprint(source.tensors)
        weight = mask_weight(self._pool, members, public, width, source, advance)
        on_death = functools.partial(_drop_from, weakref.ref(self), key)
        return _Entry(weight, members, before, [weakref.ref(tensor, on_death) for tensor in source.tensors])

    def _drop_changed(self) -> None:
        for key, entry in self._entries.copy().items():
            live = [tensor for reference in entry.tensors if (tensor := reference()) is not None]
            if any(tensor.is_meta for tensor in live) or fingerprint(live) != entry.fingerprint:
                self._drop(key)

    def _drop(self, key: Hashable) -> None:
        """Takes no lock, since the garbage collector may call it anywhere."""
        self._entries.pop(key, None)
        for keys in self._layers.copy():
            if key in keys:
                self._layers.pop(keys, None)


def _drop_from(reference: weakref.ref[WeightCache], key: Hashable, _: object) -> None:
    if cache := reference():
        cache._drop(key)


def layer_keys(group: Group) -> Keys:
    """A weight that is twice in one group is masked twice, because a check cannot be stacked on itself."""
    keys = [source.key for source in group]
    return tuple((key, keys[:index].count(key)) for index, key in enumerate(keys))
