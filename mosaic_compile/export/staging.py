"""Builds an export beside its final place, and moves it there in one step."""

import contextlib
import ctypes
import fcntl
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from mosaic_compile.errors import MosaicError, MosaicWarning, UsageError
from mosaic_compile.export.manifest import TRUSTED, UNTRUSTED
from mosaic_compile.report.units import in_bytes

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def require_destination(path: Path, overwrite: bool) -> None:
    """Raise unless an export may take the place of `path`."""
    if not path.exists():
        return
    if not path.is_dir():
        raise UsageError(f"{path} is a file. Give the name of a new folder.")
    names = set(os.listdir(path))
    if others := sorted(names - {TRUSTED, UNTRUSTED}):
        raise UsageError(
            f"{path} already exists, and holds {others[0]!r}, which is no part of an export. "
            "Give the name of a new folder; overwrite replaces nothing but an export."
        )
    if names and not overwrite:
        raise UsageError(
            f"{path} already holds an export. To replace it, pass overwrite=True or --overwrite."
        )
    if path.is_mount() or path.samefile("."):
        raise UsageError(
            f"{path} is a mount point or the current folder, and so cannot be replaced in one step. "
            f"Give a folder inside it, such as {path / 'export'}."
        )


def require_space(folder: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise MosaicError(
            f"The export needs {in_bytes(size)}, and the disk has {in_bytes(free)} free. "
            "Free some space, or export to another disk."
        )


@contextlib.contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder with two empty halves. It becomes `path` if the block ends without an error."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _workspace(path) as work:
            require_destination(path, overwrite)
            new = work / "new"
            (new / UNTRUSTED).mkdir(parents=True)
            (new / TRUSTED).mkdir(mode=0o700)
            yield new
            for file in (new / TRUSTED).iterdir():
                file.chmod(0o600)
            for entry in (*new.glob("*/*"), *new.iterdir(), new):
                _sync(entry)
            require_destination(path, overwrite)
            if not path.exists():
                new.rename(path)
            elif not _exchange(new, path):
                path.rename(work / "old")
                new.rename(path)
            with contextlib.suppress(PermissionError):  # A folder may be writable, yet not readable.
                _sync(path.parent)
    except OSError as error:
        raise MosaicError(
            f"Could not write the export to {path}: {error.strerror or error}. "
            "Any earlier export there is whole."
        ) from error


@contextlib.contextmanager
def _workspace(path: Path) -> Iterator[Path]:
    """A private, locked folder. Its name is fixed, so that the next export clears up after a killed one."""
    work = path.with_name(f".{path.name}.partial")
    work.mkdir(mode=0o700, exist_ok=True)
    descriptor = os.open(work, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(
                f"Another export to {path} is running. Wait for it, or give another path."
            ) from None
        status = os.fstat(descriptor)
        if status.st_uid != os.geteuid() or not os.path.samestat(status, work.lstat()):
            raise UsageError(f"{work} belongs to another user or process. Remove it, or give another path.")
        work.chmod(0o700)
        try:
            _clear(work, path)
            yield work
        finally:
            try:
                _clear(work, path)
                work.rmdir()
            except OSError as error:
                message = f"Could not remove {work}, which may hold secrets: {error}."
                warnings.warn(message, MosaicWarning, stacklevel=2)
    finally:
        os.close(descriptor)


def _clear(work: Path, path: Path) -> None:
    if (work / "old").exists() and not path.exists():
        (work / "old").rename(path)
    for entry in work.iterdir():
        shutil.rmtree(entry)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, if the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    return rename is not None and not rename(
        _AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE
    )


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
