"""Compares a changed model with the unmodified one, token by token."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mosaic_compile.errors import UsageError
from mosaic_compile.eval.report import Score
from mosaic_compile.eval.text import Window

Model = Callable[[Tensor], tuple[Tensor, list[Tensor]]]
Advance = Callable[[float], None]

_KEPT_BYTES = 1 << 29  # Of the reference's logits. Those of later windows are computed again when needed.
_CHUNK_ELEMENTS = 1 << 18  # Of FP64 log-probabilities, which then stay in the cache.


@dataclasses.dataclass(frozen=True)
class Measurement:
    tokens: Tensor
    """For each scored token: the reference's loss, this model's loss, their KL, and whether top-1 agrees."""
    drift: Tensor
    """For each block, on the first window: cosine similarity and relative error of the residual stream."""

    def score(self, count: int | None = None) -> Score:
        """Over the first `count` scored tokens."""
        reference, loss, kl, agrees = self.tokens[:count].T
        change = loss - reference
        return Score(
            perplexity=loss.mean().exp().item(),
            perplexity_change=change.mean().expm1().item(),
            standard_error=(change.mean().exp() * change.std()).item() / math.sqrt(len(change)),
            kl=kl.mean().item(),
            top1=agrees.mean().item(),
        )


class Reference:
    """The unmodified model on a text. `own` is its comparison with itself."""

    def __init__(self, model: Model, ids: Tensor, windows: Sequence[Window], advance: Advance) -> None:
        self._model, self.ids, self.windows = model, ids, windows
        self._kept: dict[Window, Tensor] = {}
        tokens, room = [], _KEPT_BYTES
        for window in windows:
            logits, states = self._run(model, window)
            if window is windows[0]:
                self._states = states
            if (room := room - logits.nbytes) >= 0:
                self._kept[window] = logits.clone()
            tokens.append(compare_logits(logits, logits, self._targets(window)))
            if not tokens[-1].isfinite().all():
                raise UsageError(
                    f"The unmodified model's loss is not finite between tokens {window.start:,} and "
                    f"{window.stop:,}. Check its weights, or load it as float32."
                )
            advance(1)
        self.own = Measurement(torch.cat(tokens), compare_states(self._states, self._states))

    def measure(self, model: Model, advance: Advance, windows: int | None = None) -> Measurement:
        """`model` on the first `windows` windows."""
        tokens = []
        for window in self.windows[:windows]:
            logits, states = self._run(model, window)
            if window is self.windows[0]:
                drift = compare_states(self._states, states)
            expected = self._kept[window] if window in self._kept else self._run(self._model, window)[0]
            tokens.append(compare_logits(expected, logits, self._targets(window)))
            del logits, expected  # Or they would stay while the next window runs.
            advance(1)
        return Measurement(torch.cat(tokens), drift)

    def _run(self, model: Model, window: Window) -> tuple[Tensor, list[Tensor]]:
        logits, states = model(self.ids[window.start : window.stop].clone())
        return logits[-window.scored - 1 : -1], states

    def _targets(self, window: Window) -> Tensor:
        return self.ids[window.stop - window.scored : window.stop]


def compare_logits(expected: Tensor, logits: Tensor, targets: Tensor) -> Tensor:
    """`Measurement.tokens`. It takes FP64, since a divergence of 1e-5 is near the error of FP32."""
    size, rows = max(1, _CHUNK_ELEMENTS // logits.shape[1]), []
    for a, b, target in zip(
        expected.split(size), logits.split(size), targets[:, None].split(size), strict=True
    ):
        p, q = a.double().log_softmax(1), b.double().log_softmax(1)
        kl = (p.exp() * (p - q)).masked_fill_(p.isneginf(), 0).sum(1)
        agrees = a.max(1).indices == b.max(1).indices
        rows.append(torch.stack([-p.gather(1, target)[:, 0], -q.gather(1, target)[:, 0], kl, agrees], 1))
    return torch.cat(rows).cpu()


def compare_states(expected: list[Tensor], states: list[Tensor]) -> Tensor:
    """`Measurement.drift`: means over tokens, so that a few huge vectors do not hide the rest."""
    drift = torch.empty(len(expected), 2, dtype=torch.float64)
    for row, clean, changed in zip(drift, expected, states, strict=True):
        used = clean.any(1)
        a, b = clean[used].double(), changed[used].double()
        row[0] = torch.cosine_similarity(a, b, eps=0).mean().item()
        row[1] = ((b - a).norm(dim=1) / a.norm(dim=1)).mean().item()
    return drift
