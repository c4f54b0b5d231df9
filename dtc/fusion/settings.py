"""Every choice that defines a fusion fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dtc.checks import number_within, one_of, whole_number, words
from dtc.io.cf.calendars import parse_months
from dtc.keywords import public
from dtc.messages import InputError
from dtc.numerics.fusion.transforms import TRANSFORMS
from dtc.numerics.typing import Ints

_KEPT_DRAWS = 400


@public()
@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the data.

    Attributes:
        variant: "paper" is the published model, whose map follows the field's roughness; "default" follows the
            stations.
        covariates: In "default", variables of the grid or columns of the stations, such as "elev_m". A pair with two
            names is written "orog=elev_m".
        transform: "none", "sqrt" or "log". Rain takes "sqrt", and the rest "none".
        average: Compare the means over the period, not each time.
        months: The season, such as "12-2".
        range_km: The distance over which correlation falls by a factor e.
        prior_scale: In "paper", the unit in which the variances' priors are IG(2, 1), as a multiple of the
            transformed field's own. By default, the root mean square difference between neighbouring cells.
        draws: Of each chain. Half as many again go before them as warm-up.
    """

    variant: str = "default"
    covariates: str | Sequence[str] | None = None
    transform: str | None = None
    average: bool = False
    months: str | int | Sequence[int] | None = None
    range_km: float | None = None
    prior_scale: float | None = None
    chains: int = 4
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("variant", self.variant, ("default", "paper"))
        one_of("transform", self.transform or "none", TRANSFORMS)
        if isinstance(self.covariates, Mapping):
            object.__setattr__(self, "covariates", [f"{one}={other}" for one, other in self.covariates.items()])
        tidy: dict[str, Any] = {
            "covariates": tuple(dict.fromkeys(words(self.covariates) or ())) or None,
            "months": None if self.months is None else parse_months(self.months),
            "chains": whole_number("chains", self.chains, 1, 64),
            "draws": whole_number("draws", self.draws, 20, 100_000),
            "seed": whole_number("seed", self.seed, 0),
        }
        for name, least, most in (("range_km", 1e-3, 20_000), ("prior_scale", 1e-15, 1e15)):
            tidy[name] = None if (value := getattr(self, name)) is None else number_within(name, value, least, most)
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if self.variant == "paper" and self.covariates:
            raise InputError("The paper's model takes no --covariates. Leave them out, or use --variant default.")
        if self.variant == "default" and self.prior_scale:
            raise InputError("--prior-scale belongs to --variant paper; the default's priors follow the stations.")

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        """Each covariate's names in the grid and among the stations."""
        split = (name.partition("=") for name in self.covariates or ())
        return {first.strip(): (first.strip(), (second or first).strip()) for first, _, second in split}

    @property
    def kept(self) -> Ints:
        """The draws of each chain whose values at the stations are stored."""
        count = min(self.draws, -(-_KEPT_DRAWS // self.chains))
        return (np.arange(1, count + 1) * self.draws) // count - 1

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
