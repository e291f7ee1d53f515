"""Copies of a language model that share its weights. Experiments change a twin, and never the original."""

import copy
import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from mosaic_compile.capture.wrap import _Forward


class Twin:
    """An uncompiled copy in evaluation mode. `convert` gives it other parameters."""

    def __init__(self, model: nn.Module, convert: Callable[[nn.Parameter], Tensor] | None = None) -> None:
        shared: dict[int, Any] = {id(buffer): buffer for buffer in model.buffers()}
        for parameter in model.parameters():
            shared[id(parameter)] = nn.Parameter(convert(parameter), False) if convert else parameter
        self.model: Any = copy.deepcopy(model, shared).eval()
        for module in self.model.modules():
            if isinstance(forward := vars(module).get("forward"), _Forward):
                del module.forward
                if forward.replaced is not None:
                    module.forward = forward.replaced
        self._states: dict[int, Tensor] = {}
        for depth, block in enumerate(_blocks(self.model)):
            block.register_forward_hook(functools.partial(_record, self._states, depth))

    def __call__(self, ids: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The logits [tokens, vocabulary], and the residual stream [tokens, width] after each block."""
        logits = self.model(input_ids=ids[None], use_cache=False).logits[0]
        states = [state.flatten(0, -2) for state in self._states.values()]
        self._states.clear()
        return logits, states


def _blocks(model: nn.Module) -> list[nn.Module]:
    """The list of modules that holds the most parameters."""
    lists = [module for module in model.modules() if isinstance(module, nn.ModuleList)]
    return list(max(lists, key=lambda blocks: sum(p.numel() for p in blocks.parameters()), default=[]))


def _record(states: dict[int, Tensor], depth: int, block: nn.Module, inputs: Any, output: Any) -> None:
    states[depth] = (output if isinstance(output, Tensor) else output[0]).clone()
