"""Damaged, mismatched and hostile folders; interrupted exports; and the version-1 fixture."""

import json
import os
import pickle
import resource
import shutil
import stat
from pathlib import Path

import pytest
import torch
from export.kit import SMALL, contents, load, manifest, mlp, python, reseal
from safetensors.torch import load_file, save_file
from support import PRESETS, assert_near

import mosaic_compile as mc
from mosaic_compile.export import masking, staging
from mosaic_compile.export.untrusted import read_matrices

HALVES = ["trusted", "untrusted"]
FIXTURE = Path(__file__).with_name("version_1")


def a_matrix(path):
    return path / "untrusted" / f"{manifest(path / 'trusted')['layers'][0][0]}.safetensors"


def edit_manifest(folder, **changes):
    (folder / "manifest.json").write_text(json.dumps(manifest(folder) | changes))


@pytest.mark.parametrize("preset", PRESETS)
def test_version_1_opens(preset):
    """Never make these files again: they stand for the exports that users hold."""
    expected, loaded = load_file(FIXTURE / "expected.safetensors"), load(FIXTURE / preset)
    assert manifest(FIXTURE / preset / "trusted")["version"] == 1
    if preset == "default":
        first = loaded(expected["ids"][:, :3])
        logits = torch.cat([first.logits, loaded(expected["ids"][:, 3:], cache=first.cache).logits], 1)
        assert_near(logits, expected["logits"], 1e-2)
        assert loaded.generate(expected["ids"], max_new_tokens=2).shape == (2, 7)
    else:
        assert_near(loaded(expected["x"]), expected["y"])
        assert list(loaded.stats().local_layers) == ["2"]
    assert len(read_matrices(FIXTURE / preset / "untrusted")) > 1


@pytest.mark.parametrize("damage", ["truncated", "checksum", "missing"])
def test_damage_to_any_file_is_named(small, damage):
    files = [file for file in small.path.glob("*/*") if file.name != "manifest.json"]
    assert len(files) == 12
    for file in files:
        data = file.read_bytes()
        file.unlink()
        if damage != "missing":
            file.write_bytes(data[:-1] + (b"" if damage == "truncated" else bytes([data[-1] ^ 1])))
        with pytest.raises(mc.MosaicError, match=f"{file.name}: .*{damage}"):
            read_matrices(file.parent) if file.suffix == ".onnx" else load(small.path)
        file.write_bytes(data)


@pytest.mark.parametrize("half", HALVES)
@pytest.mark.parametrize(
    "changes, message",
    [
        ({"version": 2, "files": None}, "version 2, which is newer.*Upgrade"),
        ({"version": "1"}, "not the manifest"),
        ({"format": "other"}, "not the manifest"),
        ({"export": 3}, "lacks the export's id"),
        ({"files": {"a": None}}, "lacks the size"),
        ({"ring": "digits"}, "checksum is wrong"),
        *(
            ({"files": {name: {}}}, "leave the folder")
            for name in ("../x", "/x", "..", "a/../../x", "a\\b", "")
        ),
    ],
)
def test_a_wrong_manifest(small, half, changes, message):
    edit_manifest(small.path / half, **changes)
    with pytest.raises(mc.MosaicError, match=message):
        load(small.path)


@pytest.mark.parametrize(
    "text", [b"", b'{"format": "mosaic-unt', b"[]", b"\xff\xfe\xfd", b"[" * 100_000], ids=len
)
def test_a_manifest_that_is_no_json_object(small, text):
    (small.path / "untrusted/manifest.json").write_bytes(text)
    with pytest.raises(mc.MosaicError, match="truncated, or is not a JSON object"):
        load(small.path)


def test_a_huge_manifest_is_not_read(small):
    os.truncate(small.path / "untrusted/manifest.json", 1 << 36)
    with pytest.raises(mc.MosaicError, match="larger than the limit"):
        load(small.path)
    os.truncate(small.path / "untrusted/manifest.json", 0)


@pytest.mark.parametrize(
    "changes, message",
    [({"matrices": {"../trusted/state": [1, 1]}}, "does not list"), ({"ring": []}, "lacks the ring")],
)
def test_a_server_checks_a_manifest_with_the_right_checksum(small, changes, message):
    reseal(small.path / "untrusted", **changes)
    with pytest.raises(mc.MosaicError, match=message):
        read_matrices(small.path / "untrusted")


def test_links_out_of_the_folder_and_pipes_are_refused(small):
    file = a_matrix(small.path)
    file.symlink_to(file.rename(small.path / "outside"))
    with pytest.raises(mc.MosaicError, match="leaves the folder"):
        load(small.path)
    file.unlink()
    os.mkfifo(file)
    with pytest.raises(mc.MosaicError, match="not a regular file"):
        load(small.path)


def test_halves_from_different_exports(small, tmp_path):
    mc.export(small.model, small.x, tmp_path / "other", **SMALL)
    shutil.rmtree(small.path / "untrusted")
    with pytest.raises(mc.MosaicError, match=r"untrusted, which does not exist.*--load"):
        load(small.path)
    (tmp_path / "other/untrusted").rename(small.path / "untrusted")
    with pytest.raises(mc.MosaicError, match="different exports"):
        load(small.path)


@pytest.mark.parametrize(
    "inside, message",
    [("", "Give .*out/trusted"), ("untrusted", "the untrusted half"), ("absent", "does not exist")],
)
def test_the_wrong_folder(small, inside, message):
    with pytest.raises(mc.MosaicError, match=message):
        mc.load(small.path / inside)
    with pytest.raises(mc.MosaicError, match="the trusted half"):
        read_matrices(small.path / "trusted")


def test_a_forged_weight_fails_the_check(small):
    limbs = load_file(file := a_matrix(small.path))["limbs"].clone()
    limbs[0, 3] = 1
    save_file({"limbs": limbs}, file)
    reseal(file.parent)
    with pytest.raises(mc.IntegrityError):
        load(small.path)(small.x)
    save_file({"limbs": limbs[:, 1:].clone()}, file)
    reseal(file.parent)
    with pytest.raises(mc.MosaicError, match="expected shape"):
        load(small.path)


class Marker:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_untrusted_is_unpickled_or_run(small, tmp_path):
    folder, payload = small.path / "untrusted", pickle.dumps(Marker(tmp_path / "ran"))
    for file in (*folder.glob("*.onnx"), folder / "program.pt2"):
        file.write_bytes(payload)
    reseal(folder)
    assert_near(load(small.path)(small.x), small.model(small.x))
    a_matrix(small.path).write_bytes(payload)
    reseal(folder)
    with pytest.raises(mc.MosaicError, match="not a safetensors file"):
        load(small.path)
    assert not (tmp_path / "ran").exists()


def test_only_the_owner_can_read_the_trusted_half(tmp_path):
    before = os.umask(0o002)
    try:
        mc.export(mlp(), torch.randn(2, 24), tmp_path / "a/b", **SMALL)
    finally:
        os.umask(before)
    for half, modes in ("trusted", {0o700, 0o600}), ("untrusted", {0o775, 0o664}):
        folder = tmp_path / "a/b" / half
        assert {stat.S_IMODE(entry.stat().st_mode) for entry in (folder, *folder.iterdir())} == modes


@pytest.mark.parametrize("can_swap", [True, False])
def test_overwriting_needs_a_request(small, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(staging, "_exchange", lambda *_: False)
    before, running, other = contents(small.path), load(small.path), mlp()
    with pytest.raises(mc.MosaicError, match="overwrite=True"):
        mc.export(other, small.x, small.path, **SMALL)
    assert contents(small.path) == before
    mc.export(other, small.x, small.path, overwrite=True, **SMALL)
    assert_near(load(small.path)(small.x), other(small.x))
    assert_near(running(small.x), small.model(small.x))
    assert list(small.path.parent.iterdir()) == [small.path] and len(contents(small.path)) == len(before)


def test_other_files_are_never_overwritten(small, tmp_path, monkeypatch):
    (small.path / "notes.txt").write_text("mine")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    before = contents(tmp_path)
    for path, message in (
        (small.path, "notes.txt"),
        (small.path / "notes.txt", "is a file"),
        (small.path / "notes.txt/inside", "Could not write"),
        (".", "current folder"),
    ):
        with pytest.raises(mc.MosaicError, match=message):
            mc.export(small.model, small.x, path, overwrite=True, **SMALL)
    assert contents(tmp_path) == before


def assert_survives(small, error, message=None):
    before = contents(small.path.parent)
    with pytest.raises(error, match=message):
        mc.export(mlp(24, 400, 8), small.x, small.path, overwrite=True, **SMALL)
    assert contents(small.path.parent) == before and list(small.path.parent.iterdir()) == [small.path]


def interrupt(*_):
    raise KeyboardInterrupt


def test_an_interrupt_leaves_the_earlier_export(small, monkeypatch):
    monkeypatch.setattr(masking, "stored_product", interrupt)
    assert_survives(small, KeyboardInterrupt)


def test_an_interrupt_between_two_renames_leaves_the_earlier_export(small, monkeypatch):
    rename = Path.rename
    monkeypatch.setattr(staging, "_exchange", lambda *_: False)
    monkeypatch.setattr(
        Path, "rename", lambda old, new: interrupt() if old.name == "new" else rename(old, new)
    )
    assert_survives(small, KeyboardInterrupt)


def test_a_disk_without_room_is_refused_before_masking(small, monkeypatch):
    usage = shutil.disk_usage(small.path)._replace(free=200_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(masking, "mask_weight_rows", interrupt)
    assert_survives(small, mc.MosaicError, "has 200 kB free")


@pytest.mark.parametrize("size", [1000, 120_000])
def test_a_failing_write_leaves_the_earlier_export(small, size):
    """The limit stops the program's file, or a file of secrets half way."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        assert_survives(small, mc.MosaicError, "Could not write.*too large")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_killed_export_is_cleared_up_by_the_next(small):
    script = """
import os, sys, torch, mosaic_compile as mc
from mosaic_compile.export import masking
masking.stored_product = lambda *_: os.kill(os.getpid(), 9)
mc.export(torch.nn.Linear(4, 4), torch.ones(2, 4), sys.argv[1], overwrite=True, rank=64, allow_insecure=True)
"""
    before = contents(small.path)
    assert python(script, small.path).returncode == -9
    (left,) = set(small.path.parent.iterdir()) - {small.path}
    assert contents(small.path) == before and contents(left) and stat.S_IMODE(left.stat().st_mode) == 0o700
    mc.export(small.model, small.x, small.path, overwrite=True, **SMALL)
    assert list(small.path.parent.iterdir()) == [small.path]


def test_two_exports_to_one_path_do_not_mix(small, tmp_path):
    with staging.staged(tmp_path / "new", False) as folder:
        with pytest.raises(mc.MosaicError, match="Another export"):
            mc.export(small.model, small.x, tmp_path / "new", **SMALL)
        assert (folder / "trusted").is_dir()
