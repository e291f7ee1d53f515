"""Runs the GPU tests in Triton's interpreter. That is a choice for a whole process, made before import."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest


def test_gpu_tests_pass_in_the_interpreter(tmp_path):
    pytest.importorskip("triton")
    files = [Path(__file__).with_name(f"test_{name}.py") for name in ("products", "masking", "model")]
    report = tmp_path / "report.xml"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--junitxml={report}", *files],
        env={**environment, "TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert ElementTree.parse(report).find("testsuite").get("skipped") == "0", result.stdout
