"""Imports of optional packages."""

import importlib
from types import ModuleType

from mosaic_compile.errors import MosaicError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # A package with a missing driver or library raises what it likes.
        raise MosaicError(
            f"This needs the package {module!r}, which could not be imported ({error}). "
            f'Install the {extra!r} extra: pip install ".[{extra}]" in a clone of mosaic_compile.'
        ) from error
