"""Times one square layer through `torch.compile`, with the check on and mask refills counted in."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mosaic_compile.bench.timing import TimedWorker, in_turn, timed
from mosaic_compile.capture.wrap import compile
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.kernels.memory import empty
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.supply import MAX_BATCH

# Without int8 instructions, ten `_int_mm` calls can take minutes.
_BASELINE_SECONDS = 60


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cell:
    """Median seconds a call."""

    size: int
    tokens: int
    fp32: float
    bf16: float
    total: float
    client: float
    worker: float
    paper_total: float
    paper_client: float
    limb_product: float
    ten_products: float | None = None
    """Ten `torch._int_mm` calls, the paper's method. None if it would take over a minute."""
    weight_masking: float
    """Once for the layer, public matrices included."""
    worker_bytes: int
    error: float
    """Relative, against FP32."""


class _Outsourced:
    def __init__(self, layer: torch.nn.Linear, preset: str) -> None:
        self.worker = TimedWorker(layer.weight.device)
        self.client = Client(self.worker, preset)
        twin = torch.nn.Linear(layer.in_features, layer.out_features, bias=False, device="meta")
        twin.weight = layer.weight
        self.call = compile(twin, client=self.client)


def measure_layer(
    size: int, token_counts: Sequence[int], device: torch.device, seconds: float
) -> Iterator[Cell]:
    layer = torch.nn.Linear(size, size, bias=False, device=device).requires_grad_(False)
    half, kernels = layer.weight.bfloat16(), kernels_for(device)
    default, paper = _Outsourced(layer, "default"), _Outsourced(layer, "paper")
    limbs = empty((LIMBS, size, size), torch.int8, device).random_(-116, 117)
    baseline_token_seconds = 0.0
    for tokens in token_counts:
        x = torch.randn(tokens, size, device=device)
        x_limbs = torch.randint(-116, 117, (LIMBS, tokens, size), dtype=torch.int8, device=device)
        expected = layer(x)
        error = float((default.call(x) - expected).norm() / expected.norm())
        paper.call(x)
        calls = max(1, MAX_BATCH // tokens)  # A whole batch of masks is spent and made in each round.
        jobs: dict[str, Callable[[], dict[str, float]]] = {
            "fp32": _job("fp32", calls, F.linear, x, layer.weight),
            "default": functools.partial(default.worker.split, functools.partial(default.call, x), calls),
            "bf16": _job("bf16", calls, F.linear, x.bfloat16(), half),
            "paper": functools.partial(_paper, paper, x, calls),
            "limbs": _job("limb_product", calls, kernels.limb_product, Layout.RESIDUES, x_limbs, limbs),
        }
        if baseline_token_seconds * tokens < _BASELINE_SECONDS:
            # CUDA's `_int_mm` needs more than 16 rows.
            padded = F.pad(x_limbs, (0, 0, 0, max(0, 17 - tokens))) if device.type == "cuda" else x_limbs
            jobs["ten"] = _job("ten_products", 1, _ten_products, padded, limbs)
        figures = in_turn(jobs, seconds)
        if "ten_products" in figures:
            baseline_token_seconds = figures["ten_products"] / tokens
        stats = default.client.stats()
        yield Cell(
            size=size,
            tokens=tokens,
            weight_masking=stats.setup_seconds,
            worker_bytes=stats.worker_bytes,
            error=error,
            **figures,
        )


def _job(
    figure: str, calls: int, function: Callable[..., object], *arguments: object
) -> Callable[[], dict[str, float]]:
    return lambda: {figure: timed(functools.partial(function, *arguments), calls)}


def _paper(paper: _Outsourced, x: Tensor, calls: int) -> dict[str, float]:
    figures = paper.worker.split(lambda: paper.call(x), calls)
    return {"paper_total": figures["total"], "paper_client": figures["client"]}


def _ten_products(x: Tensor, w: Tensor) -> None:
    for i in range(LIMBS):
        for j in range(LIMBS - i):
            torch._int_mm(x[i], w[j].T)
