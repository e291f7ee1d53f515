import json
import subprocess
import sys

import pytest
import transformers
from tiny_models import causal_model

from mosaic_compile.cli.main import main

pytestmark = pytest.mark.usefixtures("same_noise")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("model")
    transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2").save_pretrained(path)
    causal_model(num_hidden_layers=1, vocab_size=50257, max_position_embeddings=16).save_pretrained(path)
    return str(path)


def test_generate_from_a_folder(folder, capsys):
    flags = [
        "--prompt",
        "[bold]Hi",
        "--max-new-tokens",
        "2",
        "--rank",
        "64",
        "--allow-insecure",
        "--exclude",
        "*.mlp",
    ]
    assert main(["generate", folder, *flags]) == 0
    out = capsys.readouterr().out
    assert out.startswith("[bold]Hi")
    assert all(
        text in out for text in ("5 weights", "6 passed", "mlp.up_proj: matched by exclude", "INSECURE")
    )


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--prompt", ""], "no tokens"),
        (["--prompt", "Hi", "--max-new-tokens", "16"], "16 positions"),
        (["--prompt", "Hi", "--worker", "gpu"], "Cannot use 'gpu'"),
        (["--prompt", "Hi", "--rank", "64"], "allow_insecure"),
    ],
)
def test_bad_flags(folder, capsys, flags, message):
    assert main(["generate", folder, *flags]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", [["generate", "--prompt", "Hi"], ["explain"]])
def test_a_folder_without_a_model(tmp_path, capsys, command):
    assert main([*command, str(tmp_path)]) == 1
    assert "Give the name of a Hugging Face model" in capsys.readouterr().err


def test_a_missing_extra_is_named(folder):
    script = "import runpy, sys; sys.modules['transformers'] = None; runpy.run_module('mosaic_compile')"
    result = subprocess.run(
        [sys.executable, "-c", script, "generate", folder, "--prompt", "Hi"], capture_output=True, text=True
    )
    assert (result.returncode, "'hf' extra" in result.stderr, "Traceback" in result.stderr) == (
        1,
        True,
        False,
    )


def test_bench_writes_a_table_json_and_a_plot(tmp_path, capsys):
    assert (
        main(
            ["bench", "--sizes", "64", "--tokens", "1", "20", "--seconds", "0.01", "--output", str(tmp_path)]
        )
        == 0
    )
    assert "Ten products" in capsys.readouterr().out
    cells = json.loads((tmp_path / "bench.json").read_text())["cells"]
    assert [(cell["size"], cell["tokens"]) for cell in cells] == [(64, 1), (64, 20)]
    assert all(cell["total"] > cell["worker"] > 0 and cell["paper_total"] > 0 for cell in cells)
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
