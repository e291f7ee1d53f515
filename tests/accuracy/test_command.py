import io
import json
import sys

import pytest

from mosaic_compile.cli.main import main


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def screen(monkeypatch, name, kind, encoding):
    stream = kind(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, name, stream)
    return lambda: stream.buffer.getvalue().decode(encoding)


def test_a_windows_file_gives_tables_json_a_page_and_progress(monkeypatch, tmp_path, model_folder, text):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TERM", "xterm")
    out = screen(monkeypatch, "stdout", io.TextIOWrapper, "cp1252")
    bars = screen(monkeypatch, "stderr", Terminal, "utf-8")
    (tmp_path / "notes.txt").write_text(text, "cp1252", newline="\r\n")
    flags = "--encoding cp1252 --preset paper --window 40 --stride 30 --runs 2 --no-sweep"
    flags += " --json r.json --html r.html"
    assert main(["eval", str(model_folder), "--text", "notes.txt", *flags.split()]) == 0
    report = json.loads((tmp_path / "r.json").read_text())
    real = report["results"][1]
    assert (real["variant"]["preset"], real["variant"]["kind"]) == ("paper", "real protocol")
    assert (report["tokens"], report["window"], report["stride"]) == (len(text.encode()), 40, 30)
    assert report["depth"][1]["runs"] == 2 and not report["sweep"]
    assert "paper, sigma=0.5" in out() and "?" not in out()
    assert f"{real['kl']:.2e}" in out() and f"{real['kl']:.2e}" in (tmp_path / "r.html").read_text()
    for stage in ("Unmodified model", "Masking weights", "Real protocol", "Simulating", "Baselines"):
        assert stage in bars()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--text absent.txt", "Cannot read the text file absent.txt"),
        ("--text empty.txt", "empty.txt is empty"),
        ("--text ansi.txt", "its code page is ambiguous"),
        ("--text .", "Cannot read the text file ."),
        ("--text short.txt", "too little text: short.txt has 6 tokens"),
        ("--text short.txt --json ./short.txt", "--json would overwrite short.txt"),
        ("--text short.txt --json out --html out", "--html would overwrite out"),
        ("--text short.txt --html absent/out.html", "Cannot write"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(
    monkeypatch, tmp_path, capsys, model_folder, flags, cause
):
    monkeypatch.chdir(tmp_path)
    files = {"empty.txt": b"", "ansi.txt": b"caf\xe9", "short.txt": b"Hello."}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    assert main(["eval", str(model_folder), *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files
