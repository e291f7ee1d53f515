"""Helpers that several test folders share."""

import torch

import mosaic_compile as mc
from mosaic_compile.runtime.source import WeightSource

PRESETS = ["default", "paper"]


def small_client(workers=None, preset="default", **options):
    """For tests in which the rank plays no part. It changes neither the results nor the graphs."""
    return mc.Client(workers, preset, rank=64, allow_insecure=True, **options)


def outsource(model, client=None, **options):
    """The model under plain torch.compile, and its client."""
    client = client or small_client()
    arguments = {name: options.pop(name) for name in ("dynamic", "fullgraph") if name in options}
    return torch.compile(model, backend="mosaic", options={"client": client, **options}, **arguments), client


def bind(client, *weights):
    """One layer for these weights, without the compiler."""
    group = [WeightSource((w,), lambda w: w, "plain", *w.shape, w.numel(), w.device) for w in weights]
    return client._cache.bind([group])[0]


def error(got, expected):
    return ((got.double() - expected.double()).norm() / expected.double().norm()).item()


def assert_near(got, expected, tolerance=2e-3):
    assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
    assert error(got, expected) <= tolerance


class Recorder(mc.LocalWorker):
    """Keeps everything that a worker sees."""

    def __init__(self):
        super().__init__()
        self.uploads, self.inputs, self.events = [], [], []

    def allocate(self, handle, layout, rows, columns):
        self.events.append(("allocate", rows, columns))
        super().allocate(handle, layout, rows, columns)

    def write(self, handle, first_row, limbs):
        self.events.append(("write", first_row, *limbs.shape))
        self.uploads.append(limbs.clone())
        super().write(handle, first_row, limbs)

    def stack(self, handle, parts, rows):
        self.events.append(("stack", len(parts), rows))
        super().stack(handle, parts, rows)

    def gemm(self, handle, limbs):
        self.inputs.append(limbs.clone())
        reply = super().gemm(handle, limbs)
        self.events.append(("gemm", *limbs.shape, reply.shape[2]))
        return reply


class Tamperer(mc.LocalWorker):
    """Passes each reply through `change`, once that is set."""

    change = None

    def gemm(self, handle, limbs):
        reply = super().gemm(handle, limbs)
        return self.change(reply) if self.change else reply
