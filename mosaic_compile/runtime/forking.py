"""State that a forked child must not inherit: unused masks, held locks and dead threads."""

import os
import weakref


class ResetOnFork:
    """Calls `_reset` when the object is made, and again in each forked child."""

    def __init__(self) -> None:
        self._reset()
        _LIVE.add(self)

    def _reset(self) -> None:
        raise NotImplementedError


_LIVE: weakref.WeakSet[ResetOnFork] = weakref.WeakSet()


def _reset_all() -> None:
    for item in list(_LIVE):
        item._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_all)
