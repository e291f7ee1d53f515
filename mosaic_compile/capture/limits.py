"""Past its recompile limit, Dynamo runs a frame eagerly, which would end outsourcing."""

import warnings

import torch
from torch._guards import CompileContext

from mosaic_compile.errors import MosaicWarning


def stay_below_recompile_limit(warn: bool) -> None:
    """Call while compiling. Doubles any limit that this frame's next compile would hit."""
    compile_id = CompileContext.current_compile_id()
    if compile_id is None or compile_id.frame_compile_id is None:
        return
    count, config = compile_id.frame_compile_id + 1, torch._dynamo.config
    for name in ("recompile_limit", "accumulated_recompile_limit"):
        if count < getattr(config, name):
            continue
        setattr(config, name, 2 * count)
        entry = config._config[name]  # type: ignore[attr-defined]
        entry.default = max(entry.default, 2 * count)  # The line above reaches this thread only.
        if warn:
            warnings.warn(
                f"One function has been compiled {count} times, which is Dynamo's {name}. "
                f"Past it, layers would run locally, so the limit is now {2 * count}. "
                "A recompile_limit passed to torch.compile cannot be raised, and new input shapes "
                "will then NOT be outsourced: remove it, or use mc.compile.",
                MosaicWarning,
                stacklevel=2,
            )
