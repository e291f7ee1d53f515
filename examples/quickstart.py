"""Outsource a small model with nothing but `torch.compile`, and see what happened."""

import torch

import mosaic_compile as mc

model = torch.nn.Sequential(torch.nn.Linear(512, 2048), torch.nn.GELU(), torch.nn.Linear(2048, 512)).eval()
x = torch.randn(4, 512)

print(mc.explain(model, x))

private = torch.compile(model, backend="mosaic")
with torch.no_grad():
    error = (private(x) - model(x)).norm() / model(x).norm()

stats = mc.stats()
print(
    f"\nRelative error {error:.3%}; {stats.checks_passed} checks passed in {stats.round_trips} round trips."
)
