"""The protocol's rounding and noise, without masks, checks or workers.

Unmasking gives exactly (X̂ + E_x)(Ŵ + E_w)ᵀ, so that product is computed directly. Scaling keeps every
partial sum below 2³¹, which makes it exact in FP64. A simulation protects nothing.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import torch
from torch import Tensor

from mosaic_compile.backend import Backend
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.passes.settings import Settings
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.sampling import RandomStream, fresh_key
from mosaic_compile.protocol.scaling import Quantizer
from mosaic_compile.runtime.cache import Group, layer_keys
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.coverage import Coverage
from mosaic_compile.runtime.source import WeightSource

_BLOCK_ELEMENTS = 1 << 20  # Of a weight, at a time: its FP64 copy stays small.

Run = Callable[[Tensor, Tensor | None, torch.dtype], Tensor]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class NoisyWeight:
    source: WeightSource
    blocks: list[Tensor]
    """The rows of Ŵ + E_w, as int32."""
    steps: Tensor


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SimulatedLayer:
    """Stands in for `runtime.layer.Layer` in a fused graph."""

    sigma: float
    quantizer: Quantizer
    weights: list[NoisyWeight]

    def __call__(self, x: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
        noisy, steps = _noisy(self.quantizer, self.sigma, x)
        left, blocks = noisy.double(), [block for weight in self.weights for block in weight.blocks]
        values = torch.cat([(left @ block.double().T).int() for block in blocks], 1)
        weight_steps = torch.cat([weight.steps for weight in self.weights])
        return kernels_for(x.device).dequant(values, steps, weight_steps, bias, dtype)


def _noisy(quantizer: Quantizer, sigma: float, rows: Tensor) -> tuple[Tensor, Tensor]:
    integers, steps = quantizer(rows)
    stream = RandomStream(fresh_key(), "simulated noise", rows.device)
    return integers + stream.gaussian(sigma, *integers.shape), steps


class Simulator:
    """Takes the place of a client and its weight cache in the backend, so the same layers are rewritten.

    `parameters` choose the layers under policy="profitable". `restart` changes the noise, and no graph.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._parameters, self._coverage, self._cache = parameters, Coverage(), self
        self.restart(parameters)

    def backend(self, settings: Settings) -> Backend:
        return Backend(cast(Client, self), dataclasses.replace(settings, fuse=True))

    def restart(self, parameters: Parameters, wrap: Callable[[SimulatedLayer], Run] | None = None) -> None:
        """Draw new rotations and weight noise, as a new client would. `wrap` replaces each layer."""
        self._current, self._wrap = parameters, wrap
        self._quantizers: dict[tuple[int, torch.device], Quantizer] = {}
        self._weights: dict[Hashable, NoisyWeight] = {}

    def local_layers(self) -> dict[str, str]:
        return self._coverage.local_layers()

    def bind(self, groups: Sequence[Group], model_size: int = 0) -> list[Run]:
        return [self._layer(group) for group in groups]

    def _layer(self, group: Group) -> Run:
        weights = list(map(self._weight, layer_keys(group), group))
        layer = SimulatedLayer(self._current.sigma, self._quantizer(group[0]), weights)
        return self._wrap(layer) if self._wrap else layer

    def _quantizer(self, source: WeightSource) -> Quantizer:
        where = (source.columns, source.device)
        if where not in self._quantizers:
            self._quantizers[where] = self._current.quantizer(*where)
        return self._quantizers[where]

    def _weight(self, key: Hashable, source: WeightSource) -> NoisyWeight:
        if key not in self._weights:
            parts = matrix(source).split(max(64, _BLOCK_ELEMENTS // source.columns))
            quantizer, sigma = self._quantizer(source), self._current.sigma
            blocks, steps = zip(*(_noisy(quantizer, sigma, rows) for rows in parts), strict=True)
            self._weights[key] = NoisyWeight(source, list(blocks), torch.cat(steps))
        return self._weights[key]


def matrix(source: WeightSource) -> Tensor:
    return source.build(*(tensor.detach() for tensor in source.tensors))
