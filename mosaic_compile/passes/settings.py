"""The options that shape the graph, as opposed to those of the client."""

import dataclasses
import difflib
import fnmatch
from collections.abc import Callable, Collection, Iterable
from typing import Any

from mosaic_compile.errors import UsageError
from mosaic_compile.protocol.parameters import MAX_WIDTH, require_flag, require_number

_PAD_LIMITS = {"pad_inputs": MAX_WIDTH, "pad_outputs": MAX_WIDTH, "pad_tokens": 1 << 16, "pad_layers": 4096}


@dataclasses.dataclass(frozen=True)
class Settings:
    include: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    policy: str = "all"
    trusted_backend: str | Callable[..., Any] | None = None
    fuse: bool = True
    pad_inputs: int = 1
    pad_outputs: int = 1
    pad_tokens: int = 1
    pad_layers: int = 1

    def __post_init__(self) -> None:
        if self.include is not None:
            object.__setattr__(self, "include", _patterns("include", self.include))
            if not self.include:
                raise UsageError(
                    "include is empty, so nothing would be outsourced. Leave it out to include all."
                )
        object.__setattr__(self, "exclude", _patterns("exclude", self.exclude or ()))
        if self.policy not in ("all", "profitable"):
            raise UsageError(f"Unknown policy {self.policy!r}. Choose from: all, profitable.")
        require_flag("fuse", self.fuse)
        for name, limit in _PAD_LIMITS.items():
            require_number(name, getattr(self, name), 1, limit)

    def require_matches(self, names: Collection[str]) -> None:
        """Raise unless each pattern matches one of the model's layers."""
        for option, patterns in (("include", self.include or ()), ("exclude", self.exclude)):
            for pattern in patterns:
                if not matches([pattern], names):
                    near = difflib.get_close_matches(pattern, names, 3, cutoff=0)
                    examples = ", ".join(near) or "(this model has no layers)"
                    raise UsageError(
                        f"The {option} pattern {pattern!r} matches no layer. "
                        f"A pattern is a glob over the names in model.named_modules(), such as: {examples}."
                    )


def matches(patterns: Collection[str], names: Iterable[str]) -> bool:
    """Whether a pattern matches one of the dotted names, or a module above it."""
    return any(
        fnmatch.fnmatchcase(name.rsplit(".", cut)[0], pattern)
        for name in names
        for cut in range(name.count(".") + 1)
        for pattern in patterns
    )


def _patterns(option: str, given: Any) -> tuple[str, ...]:
    patterns = tuple(given) if isinstance(given, list | tuple | set | frozenset) else (given,)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise UsageError(f"{option} takes a glob or a list of globs, such as '*.mlp', not {given!r}.")
    return patterns
