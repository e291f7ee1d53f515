"""Export a model, serve its untrusted half, and run it from the trusted half alone.

Needs the `grpc` and `onnx` extras.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import nn

import mosaic_compile as mc

model = nn.Sequential(nn.Linear(256, 1024), nn.GELU(), nn.Linear(1024, 10))
x = torch.randn(5, 256)
expected = model(x)

with tempfile.TemporaryDirectory() as folder:
    mc.export(model, torch.randn(2, 256), Path(folder, "out"))
    del model

    # In a deployment, this folder and this process are on the untrusted machine.
    handed_over = Path(folder, "out", "untrusted").rename(Path(folder, "handed-over"))
    serve = ["-m", "mosaic_compile", "serve", "--listen", "127.0.0.1:0", "--load", str(handed_over)]
    with subprocess.Popen([sys.executable, *serve], stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().strip()
            loaded = mc.load(Path(folder, "out", "trusted"), workers=[url])
            error = (loaded(x) - expected).norm() / expected.norm()
        finally:
            server.terminate()

stats = loaded.stats()
print(
    f"Relative error {error:.1e}; {stats.checks_passed} checks passed; {stats.bytes_uploaded} bytes uploaded"
)
