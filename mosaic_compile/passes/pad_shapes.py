"""Rounds the shapes that a worker sees up to buckets, and adds dummy layers."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from mosaic_compile.passes.frozen import Recipe
from mosaic_compile.passes.merge_siblings import Group
from mosaic_compile.passes.settings import Settings

_LONGEST_BLOCK = 32


def round_up(size: int, bucket: int) -> int:
    return (size + bucket - 1) // bucket * bucket


def pad_shapes(groups: list[Group], settings: Settings) -> list[Group]:
    if not groups or settings.pad_inputs == settings.pad_outputs == settings.pad_layers == 1:
        return groups
    groups = [pad_group(group, settings) for group in groups]
    end, period = _repeating_blocks([(group.rows, group.columns) for group in groups])
    for position in range(end, end + -len(groups) % settings.pad_layers):
        groups.insert(position, _dummy(groups[position - period].weights[0], position))
    return groups


def pad_group(group: Group, settings: Settings) -> Group:
    """Siblings become one matrix, so that the upload does not show how many they are."""
    parts = group.weights
    shape = round_up(group.rows, settings.pad_outputs), round_up(group.columns, settings.pad_inputs)
    whole = Recipe(
        inputs=tuple(position for part in parts for position in part.inputs),
        key=("padded", shape, *(part.key for part in parts)),
        build=functools.partial(_concatenate, parts, shape),
        rows=shape[0],
        columns=shape[1],
        parameters=sum(part.parameters for part in parts),
        device=parts[0].device,
    )
    return dataclasses.replace(group, weights=(whole,))


def _concatenate(parts: Sequence[Recipe], shape: tuple[int, int], *tensors: Tensor) -> Tensor:
    matrices, given = [], iter(tensors)
    for part in parts:
        matrices.append(part.build(*(next(given) for _ in part.inputs)))
    out = matrices[0].new_zeros(
        shape, dtype=functools.reduce(torch.promote_types, (m.dtype for m in matrices))
    )
    for rows, matrix in zip(
        out[: sum(map(len, matrices))].split([len(m) for m in matrices]), matrices, strict=True
    ):
        rows[:, : matrix.shape[1]] = matrix
    return out


def _dummy(model: Recipe, position: int) -> Group:
    """Zeros, which look like any weight once masked. They live as long as the weight that they imitate."""
    build = functools.partial(_zeros, model.rows, model.columns, model.device)
    key = ("dummy", position, model.rows, model.columns)
    return Group((), (dataclasses.replace(model, key=key, build=build, parameters=0),), ())


def _zeros(rows: int, columns: int, device: torch.device, *_: Tensor) -> Tensor:
    return torch.zeros(columns, device=device).expand(rows, columns)


def _repeating_blocks(shapes: Sequence[Hashable]) -> tuple[int, int]:
    """The end and the period of the longest stretch that repeats. Dummies continue it, like more blocks."""
    longest, best = 0, (len(shapes), 1)
    for period in range(1, _LONGEST_BLOCK + 1):
        run = 0
        for index in range(period, len(shapes)):
            run = run + 1 if shapes[index] == shapes[index - period] else 0
            if run >= period and run + period > longest:
                longest, best = run + period, (index + 1, period)
    return best
