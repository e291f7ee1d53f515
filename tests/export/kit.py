"""What the export tests share."""

import json
import subprocess
import sys

import torch
from safetensors.torch import load_file
from torch import nn

import mosaic_compile as mc
from mosaic_compile.export.manifest import write_manifest

SMALL = {"rank": 64, "allow_insecure": True}


def mlp(*widths):
    a, b, c = widths or (24, 40, 8)
    return nn.Sequential(nn.Linear(a, b), nn.GELU(), nn.Linear(b, c)).eval()


class Custom(nn.Module):
    """A module from a function and the parts that it uses."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


def load(path, *workers, **options):
    return mc.load(path / "trusted", list(workers) or None, allow_insecure=True, **options)


def round_trip(model, example, path, **options):
    mc.export(model, example, path, **SMALL | options)
    return load(path)


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def reseal(folder, **changes):
    """Give a folder that was edited a manifest with the right checksums, as its holder could."""
    old = manifest(folder) | changes
    content = {key: old[key] for key in old.keys() - {"format", "version", "export", "files", "sha256"}}
    write_manifest(folder, folder.name, old["export"], content)


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def state(path):
    return list(load_file(path / "trusted" / "state.safetensors").values())


def holds(path, weight):
    """Whether any file of the export holds the start of the weight's first row, or of its first column."""
    starts = [
        part[:8].detach().contiguous().view(torch.uint8).numpy().tobytes()
        for part in (weight[0], weight.T[0])
    ]
    return any(start in data for data in contents(path).values() for start in starts)


def python(script, *arguments):
    return subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True
    )
