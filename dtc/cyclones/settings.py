"""Every choice that defines a cyclone fit."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dtc.checks import changed, number_within, one_of, whole_number
from dtc.keywords import public
from dtc.messages import InputError
from dtc.numerics.cyclones.polar_grid import RING_KM, PolarGrid
from dtc.numerics.typing import Floats

WET_MM = 0.1
_VARIANTS: dict[str, dict[str, Any]] = {
    "default": {"reach": 700.0, "harmonics": 48},
    "paper": {"reach": 1000.0, "harmonics": 10, "eofs": 13, "trees": 500, "taper": 20.0},
}
_ANGLES = {"default": 128, "paper": 100}


@public()
@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the variant.

    Attributes:
        variant: "paper" is the published model; "default" is better on storms that it has not seen.
        reach: The radius of the polar grid in km, beyond which no rain falls.
        harmonics: The highest order of the waves round the centre.
        eofs, trees: In "paper", the number of EOFs, and the trees in the forest of each.
        taper: In "paper", where rain ends, in radii of maximum wind. In "default" it ends at `reach`.
    """

    variant: str = "default"
    reach: float | None = None
    harmonics: int | None = None
    eofs: int | None = None
    trees: int | None = None
    taper: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("variant", self.variant, tuple(_VARIANTS))
        limits = {"harmonics": (1, 49), "eofs": (1, 100), "trees": (10, 5000), "reach": (200, 1500), "taper": (2, 200)}
        for name, (least, most) in limits.items():
            if (value := getattr(self, name)) is not None:
                if name not in _VARIANTS[self.variant]:
                    raise InputError(f"--{name} belongs to --variant paper. Add that, or leave it out.")
                check = number_within if name in ("reach", "taper") else whole_number
                object.__setattr__(self, name, check(name, value, least, most))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))

    def resolved(self) -> "Settings":
        """With the variant's choices written out, so that a stored fit keeps its meaning."""
        return replace(self, **{key: getattr(self, key) or value for key, value in _VARIANTS[self.variant].items()})

    @property
    def grid(self) -> PolarGrid:
        return PolarGrid(round((self.resolved().reach or 0) / RING_KM), _ANGLES[self.variant])

    def support_km(self, rmax: Floats) -> Floats:
        """Where the taper reaches zero."""
        return np.minimum(self.grid.reach_km, (self.resolved().taper or np.inf) * rmax)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def settings_from(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
    return changed(settings or Settings(), changes).resolved()
