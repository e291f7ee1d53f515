"""The trusted steps around the six nodes, which bring any product to [tokens, n] and back."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mosaic_compile.passes.pad_shapes import round_up


def flatten_input(x: Tensor, order: tuple[int, ...], columns: int) -> Tensor:
    return x.detach().permute(order).reshape(-1, columns)


def pad_input(x: Tensor, columns: int, token_bucket: int) -> Tensor:
    return F.pad(x, (0, columns - x.shape[1], 0, round_up(x.shape[0], token_bucket) - x.shape[0]))


def dummy_input(like: Tensor, columns: int) -> Tensor:
    return like.new_zeros((like.shape[0], columns))


def join_biases(biases: Sequence[Tensor], rows: int) -> Tensor:
    bias = (torch.cat(list(biases)) if len(biases) > 1 else biases[0]).detach()
    return bias if bias.shape[0] == rows else F.pad(bias, (0, rows - bias.shape[0]))


def take_output(y: Tensor, unpadded: Tensor, offset: int, rows: int) -> Tensor:
    """One layer's share of a group's result, in memory of its own."""
    return (
        y.narrow(0, 0, unpadded.shape[0]).narrow(1, offset, rows).clone(memory_format=torch.contiguous_format)
    )


def fold_output(y: Tensor, x: Tensor, token_dims: tuple[int, ...], output_dims: tuple[int, ...]) -> Tensor:
    return y.view([*(x.shape[dim] for dim in token_dims), *output_dims])


def arrange_output(y: Tensor, order: tuple[int, ...], memory_order: tuple[int, ...]) -> Tensor:
    laid_out = y.permute(order).permute(memory_order).contiguous()
    return laid_out.permute([memory_order.index(dim) for dim in range(y.dim())])


def add_scaled(y: Tensor, addend: Tensor | None, alpha: float, beta: float) -> Tensor:
    y = y if alpha == 1 else y * alpha
    return y if addend is None else torch.add(y, addend.to(y.dtype), alpha=beta)
