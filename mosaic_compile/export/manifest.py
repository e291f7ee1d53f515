"""The manifest of either half: its version, its export, and a checksum of every file.

A manifest may come from anyone, so nothing in it is believed before it is checked.
"""

import dataclasses
import hashlib
import json
import re
from pathlib import Path
from typing import Any

from mosaic_compile.errors import UsageError

VERSION = 1
MANIFEST = "manifest.json"
TRUSTED, UNTRUSTED = "trusted", "untrusted"
_MAX_BYTES = 32 << 20
_FILE_NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,99}")
_EXPORT_ID = re.compile(r"[0-9a-f]{32}")


@dataclasses.dataclass(frozen=True, repr=False)
class Manifest:
    folder: Path
    export: str
    """A random id that the two halves of one export share."""
    files: dict[str, dict[str, Any]]
    content: dict[str, Any]

    def verified(self, name: str) -> Path:
        """The path of a listed file, once its size and checksum are found right."""
        if name not in self.files:
            raise damaged(self.folder / MANIFEST, f"it refers to {name!r}, which it does not list")
        path, expected = _regular_file(self.folder, name), self.files[name]
        if (size := path.stat().st_size) != expected["bytes"]:
            problem = "truncated" if size < expected["bytes"] else "too long"
            raise damaged(path, f"it is {problem}, with {size:,} bytes instead of {expected['bytes']:,}")
        if _sha256(path) != expected["sha256"]:
            raise damaged(path, "its checksum is wrong")
        return path


def write_manifest(folder: Path, half: str, export: str, content: dict[str, Any]) -> None:
    """Describe a folder whose other files are complete."""
    files = {
        path.name: {"bytes": path.stat().st_size, "sha256": _sha256(path)}
        for path in sorted(folder.iterdir())
        if path.name != MANIFEST
    }
    data = {"format": f"mosaic-{half}", "version": VERSION, "export": export, **content, "files": files}
    text = json.dumps({**data, "sha256": _own_checksum(data)}, indent=1)
    (folder / MANIFEST).write_text(text + "\n", encoding="ascii")


def read_manifest(folder: Path, half: str) -> Manifest:
    data, path = _parse(folder, half), folder / MANIFEST
    other = UNTRUSTED if half == TRUSTED else TRUSTED
    if data.get("format") == f"mosaic-{other}":
        raise UsageError(f"{folder} is the {other} half of an export. Give its {half} folder.")
    version, export, files = data.get("version"), data.get("export"), data.get("files")
    if data.get("format") != f"mosaic-{half}" or type(version) is not int or version < 1:
        raise UsageError(f"{path} is not the manifest of a mosaic_compile export.")
    if version > VERSION:
        raise UsageError(
            f"{folder} has format version {version}, which is newer than this release can read ({VERSION}). "
            "Upgrade mosaic_compile."
        )
    if not (isinstance(export, str) and _EXPORT_ID.fullmatch(export) and isinstance(files, dict)):
        raise damaged(path, "it lacks the export's id or its list of files")
    for name, entry in files.items():
        if not _FILE_NAME.fullmatch(name):
            raise damaged(path, f"the path {name[:200]!r} is no plain file name, and could leave the folder")
        if not (isinstance(entry, dict) and type(entry.get("bytes")) is int and "sha256" in entry):
            raise damaged(path, f"it lacks the size or the checksum of {name}")
    if data.pop("sha256", None) != _own_checksum(data):
        raise damaged(path, "its checksum is wrong")
    return Manifest(folder, export, files, data)


def damaged(path: Path, problem: str) -> UsageError:
    return UsageError(f"Cannot use {path}: {problem}. Copy the export again, or make a new one.")


def _parse(folder: Path, half: str) -> dict[str, Any]:
    try:
        if not (folder / MANIFEST).exists():
            hint = (
                f"Give {folder / half}." if (folder / half).is_dir() else f"Give an export's {half} folder."
            )
            problem = f"has no {MANIFEST}" if folder.exists() else "does not exist"
            raise UsageError(f"{folder} {problem}. {hint}")
        path = _regular_file(folder, MANIFEST)
        if path.stat().st_size > _MAX_BYTES:
            raise damaged(path, f"it is larger than the limit of {_MAX_BYTES:,} bytes")
        text = path.read_bytes()
    except PermissionError:
        raise UsageError(f"No permission to read {folder}. Run as its owner, or change the owner.") from None
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        data = None
    if not isinstance(data, dict):
        raise damaged(path, "it is truncated, or is not a JSON object")
    return data


def _regular_file(folder: Path, name: str) -> Path:
    path = folder / name
    if not path.is_file():
        raise damaged(path, "it is missing, or is not a regular file")
    if not path.resolve().is_relative_to(folder.resolve()):
        raise damaged(path, "it is a link that leaves the folder")
    return path


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _own_checksum(data: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
