"""A base for objects that hold secrets."""

from typing import NoReturn


class Secretive:
    """Shows nothing when printed, and cannot be copied or pickled."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: secret>"

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError(f"{type(self).__name__} holds secrets, and cannot be copied or pickled")
