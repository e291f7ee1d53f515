"""The randomised Hadamard rotation, which spreads outliers before rounding.

A width n that is no power of two is covered by two overlapping transforms, each of the largest power of
two below n: one on the first entries, then one on the last. Each is orthogonal, so products are
preserved and nothing is padded.
"""

from torch import Tensor

from mosaic_compile.protocol.sampling import RandomStream


def draw_signs(stream: RandomStream, width: int, enabled: bool = True) -> Tensor:
    """The sign flips of each transform, int8 [passes, block]. No passes means no rotation."""
    block = 1 << width.bit_length() - 1
    passes = 1 if block == width else 2
    return stream.signs(passes if enabled else 0, block)
