"""The presets, the settings that users may change, and the security estimates on record."""

import dataclasses
import functools
import math
from typing import Any

import torch

from mosaic_compile.errors import UsageError
from mosaic_compile.protocol.masks import MaskFamily, NestedMask, SmallSecretMask
from mosaic_compile.protocol.ring import POWER_RING, PRIME_RING, Ring
from mosaic_compile.protocol.rotation import draw_signs
from mosaic_compile.protocol.sampling import RandomStream, fresh_key, noise_bound
from mosaic_compile.protocol.scaling import NormScaling, PeakScaling, Quantizer, Scaling

REQUIRED_SECURITY = 128
REQUIRED_SOUNDNESS = 40
MAX_WIDTH = 1 << 20
_MAX_RANK = 16384  # The limit of `small_product`.
_MAX_SIGMA = 4.0
_LPN_RANKS = (1024, 652)
_LPN_WEIGHT = 80

# Bits of work in the best known attack. docs/security.md gives the estimator call behind each.
_LWE_ESTIMATES = {("default", 1536, 0.5): 142.6, ("default", 1408, 0.5): 130.4, ("paper", 1536, 0.5): 141.2}
_LPN_ESTIMATES = (141.0, 133.0)

_PRESETS: dict[str, tuple[Ring, Scaling]] = {
    "default": (PRIME_RING, NormScaling()),
    "paper": (POWER_RING, PeakScaling()),
}


def require_number(name: str, value: Any, low: float, high: float, whole: bool = True) -> None:
    """Raise unless the option `name` is a number from `low` to `high`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int if whole else int | float)
        or not low <= value <= high
    ):
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"{name} must be {kind} from {low:,} to {high:,}, not {value!r}.")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise UsageError(f"{name} must be True or False, not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Everything that fixes the protocol. All of it is public."""

    preset: str = "default"
    rank: int = 1536
    sigma: float = 0.5
    rotation: bool = True
    soundness: int = REQUIRED_SOUNDNESS
    depth: int | None = None
    activation_depth: int = 1
    allow_insecure: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.preset, str) or self.preset not in _PRESETS:
            raise UsageError(f"Unknown preset {self.preset!r}. Choose from: {', '.join(_PRESETS)}.")
        if self.depth is None:
            object.__setattr__(self, "depth", 3 if self.preset == "paper" else 1)
        require_number("rank", self.rank, 8, _MAX_RANK)
        require_number("sigma", self.sigma, 0, _MAX_SIGMA, whole=False)
        require_number("soundness", self.soundness, 1, 256)
        require_number("depth", self.depth, 1, 3)
        require_number("activation_depth", self.activation_depth, 1, 3)
        require_flag("rotation", self.rotation)
        require_flag("allow_insecure", self.allow_insecure)
        if self.preset != "paper" and self._levels > 1:
            raise UsageError('Nested masks (depth or activation_depth above 1) need preset="paper".')
        if self.weakness and not self.allow_insecure:
            raise UsageError(
                f"Refusing these settings: {self.weakness}. Use the defaults, or pass allow_insecure=True "
                "for an experiment on data that is not private."
            )

    @property
    def _levels(self) -> int:
        return max(self.depth or 1, self.activation_depth)

    @property
    def ring(self) -> Ring:
        return _PRESETS[self.preset][0]

    @functools.cached_property
    def weight_mask(self) -> MaskFamily:
        return self._mask(self.depth or 1)

    @functools.cached_property
    def activation_mask(self) -> MaskFamily:
        return self._mask(self.activation_depth)

    def _mask(self, depth: int) -> MaskFamily:
        if self.preset == "default":
            return SmallSecretMask(self.ring, self.rank)
        # Another outer rank scales the inner ones with it.
        inner = (rank * self.rank // 1536 for rank in _LPN_RANKS[: depth - 1])
        return NestedMask((self.rank, *inner), max(1, _LPN_WEIGHT * self.rank // 1536))

    @property
    def check_vectors(self) -> int:
        return math.ceil(self.soundness / math.log2(self.ring.smallest_prime))

    @property
    def soundness_bits(self) -> float:
        """A wrong reply passes with probability at most 2 to the minus this."""
        return self.check_vectors * math.log2(self.ring.smallest_prime)

    @property
    def security_bits(self) -> float | None:
        """The cheapest attack on record, or None if these settings have no estimate."""
        lwe = _LWE_ESTIMATES.get((self.preset, self.rank, self.sigma))
        return None if lwe is None else min((lwe, *_LPN_ESTIMATES[: self._levels - 1]))

    @property
    def weakness(self) -> str | None:
        """Why these settings count as insecure, if they do."""
        if (self.security_bits or 0) < REQUIRED_SECURITY:
            known = "; ".join(
                f"rank={r}, sigma={s}" for preset, r, s in _LWE_ESTIMATES if preset == self.preset
            )
            return (
                f"rank={self.rank}, sigma={self.sigma} has no recorded estimate of at least "
                f"{REQUIRED_SECURITY} bits (on record: {known})"
            )
        if self.soundness_bits < REQUIRED_SOUNDNESS:
            return f"soundness={self.soundness} is below {REQUIRED_SOUNDNESS} bits"
        return None

    @property
    def security(self) -> str:
        """The line that every report carries."""
        if self.weakness:
            return f"INSECURE (allow_insecure=True): {self.weakness}"
        return (
            f"preset {self.preset}: best known attack about 2^{self.security_bits:g} "
            "(an unaudited estimate); "
            f"a wrong reply passes with probability at most 2^-{int(self.soundness_bits)}"
        )

    def quantizer(self, width: int, device: torch.device) -> Quantizer:
        """A quantizer with a fresh rotation."""
        if not 1 <= width <= MAX_WIDTH:
            raise UsageError(
                f"A layer has {width:,} inputs; the limit is {MAX_WIDTH:,}. Split or exclude it."
            )
        scaling = _PRESETS[self.preset][1]
        signs = draw_signs(RandomStream(fresh_key(), "rotation", device), width, self.rotation)
        return Quantizer(
            signs, scaling.limit(self.ring.modulus, width, noise_bound(self.sigma)), scaling.by_peak
        )
