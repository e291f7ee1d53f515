import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "name, expected", [("quickstart", "2 checks passed"), ("audit_worker", "Caught: Worker cpu")]
)
def test_example(name, expected, capsys, monkeypatch):
    monkeypatch.setattr("mosaic_compile.capture.implicit._clients", {})
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    assert expected in capsys.readouterr().out
