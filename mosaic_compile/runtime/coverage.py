"""The record of which layers stayed local, and why."""

import weakref

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

UNSEEN = "in no compiled graph: not used so far, or run outside the backend"


def linear_weights(model: nn.Module) -> dict[str, Tensor]:
    """The matrices of the modules that are known to be linear layers, by parameter name."""
    return {
        f"{path}.{name}".lstrip("."): parameter
        for path, module in model.named_modules()
        if is_linear(module)
        for name, parameter in module.named_parameters(recurse=False)
        if parameter.dim() == 2
    }


def is_linear(module: nn.Module) -> bool:
    # Conv1D is the linear layer of GPT-2 and its relatives in transformers.
    return isinstance(module, nn.Linear | nn.MultiheadAttention) or type(module).__name__ == "Conv1D"


def is_quantised(module: nn.Module) -> bool:
    """Whether the module holds integer weights, or the packed ones of `torch.ao`."""
    integers = any(
        p.dim() > 1 and not p.is_floating_point() and not p.is_complex() for p in module.parameters(False)
    )
    return integers or (hasattr(module, "_packed_params") and hasattr(module, "in_features"))


def layer_name(tensor_name: str) -> str:
    """`blocks.0.fc.weight` belongs to the layer `blocks.0.fc`. Any other tensor names its own layer."""
    return tensor_name.removesuffix(".weight")


class Coverage:
    def __init__(self) -> None:
        self._reasons: dict[str, str] = {}
        self._seen = WeakIdKeyDictionary()
        self._models: weakref.WeakSet[nn.Module] = weakref.WeakSet()

    def watch(self, model: nn.Module) -> bool:
        """Report this model's unseen layers from now on, and say whether it is new."""
        new = model not in self._models
        self._models.add(model)
        return new

    def saw(self, tensor: Tensor) -> None:
        self._seen[tensor] = True

    def keep_local(self, name: str, reason: str) -> bool:
        """Record a local layer, and say whether that is news."""
        news = self._reasons.get(name) != reason
        self._reasons[name] = reason
        return news

    def unseen(self, model: nn.Module) -> dict[str, nn.Module]:
        """The model's layers that no graph has used, each with the module that holds its weight."""
        layers: dict[str, nn.Module] = {}
        for path, module in model.named_modules():
            matrices = {name: p for name, p in module.named_parameters(path, False) if p.dim() > 1}
            if not isinstance(module, nn.Embedding | nn.EmbeddingBag):
                layers |= {layer_name(name): module for name, p in matrices.items() if p not in self._seen}
            if not matrices and is_quantised(module):
                layers[path] = module
        return layers

    def local_layers(self) -> dict[str, str]:
        return {name: UNSEEN for model in list(self._models) for name in self.unseen(model)} | self._reasons
