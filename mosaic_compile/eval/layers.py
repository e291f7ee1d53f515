"""The error of each layer on clean inputs, beside the error that rounding and noise predict."""

import collections
import functools

import torch
from torch import Tensor, nn

from mosaic_compile.capture.names import tensor_names
from mosaic_compile.eval.report import LayerError
from mosaic_compile.eval.simulate import NoisyWeight, Run, SimulatedLayer, matrix
from mosaic_compile.protocol.sampling import noise_variance
from mosaic_compile.runtime.coverage import layer_name

_ROUNDING_VARIANCE = 1 / 12


class LayerProbe:
    """Wraps simulated layers. Each notes its error and hands on the exact result, so no error spreads."""

    def __init__(self, model: nn.Module) -> None:
        self._names = tensor_names(model)
        self._errors: dict[str, list[Tensor]] = collections.defaultdict(list)

    def __call__(self, layer: SimulatedLayer) -> Run:
        return functools.partial(self._run, layer)

    def errors(self) -> list[LayerError]:
        """Means over tokens, in the order in which the layers ran."""
        return [
            LayerError(name, *torch.cat(parts, 1).mean(1).tolist()) for name, parts in self._errors.items()
        ]

    def _run(self, layer: SimulatedLayer, x: Tensor, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
        x = x.to(torch.promote_types(dtype, torch.float32))
        results = layer(x, None, x.dtype).split([weight.source.rows for weight in layer.weights], 1)
        token_steps, clean = layer.quantizer(x)[1], []
        for weight, result in zip(layer.weights, results, strict=True):
            w = matrix(weight.source).to(x.dtype)
            clean.append(x @ w.T)
            size = clean[-1].norm(dim=1)
            if not weight.source.parameters:  # A dummy layer.
                continue
            errors = torch.stack(
                [(result - clean[-1]).norm(dim=1), _predicted(layer.sigma, x, token_steps, w, weight.steps)]
            )
            # Padding tokens give zero, exactly, as does a layer of zeros.
            relative = (errors / size)[:, size != 0] if size.any() else errors
            self._errors[self._name(weight)].append(relative)
        y = torch.cat(clean, 1)
        return (y if bias is None else y + bias).to(dtype)

    def _name(self, weight: NoisyWeight) -> str:
        """Padding joins siblings into one matrix, which then has all their names."""
        tensors = [tensor for tensor in weight.source.tensors if tensor.dim() > 1]
        names = (layer_name(self._names.get(id(tensor), ["unnamed"])[0]) for tensor in tensors)
        return " + ".join(dict.fromkeys(names)) or "unnamed"


def _predicted(sigma: float, x: Tensor, token_steps: Tensor, w: Tensor, row_steps: Tensor) -> Tensor:
    """The root of the expected squared length of each token's error.

    Each integer is off by an independent amount of variance v. With steps s and t, one output is then off
    by a variance of v·(t²‖x‖² + s²‖w‖²) + n·v²·s²·t².
    """
    v, s2, t2 = noise_variance(sigma) + _ROUNDING_VARIANCE, token_steps.square(), row_steps.square().sum()
    x2, w2 = x.norm(dim=1).double().square(), w.norm(dim=1).double().square().sum()
    return (v * (t2 * x2 + s2 * w2) + x.shape[1] * v**2 * s2 * t2).sqrt()
