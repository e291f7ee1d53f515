import os
import shutil
import types

import pytest
import torch
from export.kit import SMALL, mlp

import mosaic_compile as mc

# Before any test, or any process that one starts, imports ONNX Runtime.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


@pytest.fixture(scope="session")
def _exported(tmp_path_factory):
    model, path = mlp(), tmp_path_factory.mktemp("exported")
    mc.export(model, torch.randn(2, 3, 24), path, **SMALL)
    return model, path


@pytest.fixture
def small(_exported, tmp_path):
    """A model, an input, and a copy of the model's export that the test may damage."""
    model, path = _exported
    return types.SimpleNamespace(
        model=model, x=torch.randn(4, 5, 24), path=shutil.copytree(path, tmp_path / "out")
    )


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    monkeypatch.setenv("no_proxy", f"127.0.0.1,{os.environ.get('no_proxy', '')}")
    for name in "MOSAIC_TOKEN", "MOSAIC_TOKEN_FILE":
        monkeypatch.delenv(name, raising=False)
