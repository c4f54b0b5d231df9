"""Every choice that defines a fusion fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dtc.checks import one_of, whole, within, words
from dtc.io.cf.calendars import parse_months
from dtc.keywords import public
from dtc.messages import InputError
from dtc.numerics.fusion.transforms import TRANSFORMS
from dtc.numerics.typing import Ints

_KEPT_DRAWS = 400


@public(chains=whole(1, 64), draws=whole(20, 100_000), range_km=within(1e-3, 20_000), prior_scale=within(1e-15, 1e15))
@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that define a fusion fit. `fit` and `validate` also take each of them as a keyword.

    Parameters
    ----------
    variant : {"default", "paper"}, default "default"
        "default" learns the bias and the error variance from the stations. "paper" is the published model, whose
        error map follows the roughness of the field.
    covariates : str or list of str, optional
        Variables of the grid, columns of the station table, or both, such as "elev_m". If the two names differ, give
        the grid's first, as in "orog=elev_m". Only the default variant takes covariates.
    transform : {"none", "sqrt", "log"}, optional
        The scale on which errors are modelled. By default, "sqrt" for rain and "none" for anything else.
    average : bool, default False
        Compare the means over the period, instead of fitting each time separately.
    months : str, int or list of int, optional
        The season to use, such as "12-2". By default, all months.
    range_km : float, optional
        The correlation range: the distance in km over which correlation falls by a factor e, from 0.001 to 20,000.
        By default, it is estimated.
    prior_scale : float, optional
        The unit in which the paper variant's variances have inverse-gamma IG(2, 1) priors, as a multiple of the
        transformed field's unit, from 1e-15 to 1e15. 1 gives the published priors. By default, it is the root mean
        square difference between neighbouring cells.
    chains : int, default 4
        The number of MCMC chains, from 1 to 64.
    draws : int, default 1000
        The posterior draws in each chain, from 20 to 100,000. A warm-up of half as many comes first.
    seed : int, default 0
        The random seed. The same seed gives the same numbers.

    Examples
    --------
    >>> settings = dtc.fusion.Settings(covariates="elev_m", months="12-2")
    >>> settings.covariates, settings.months
    (('elev_m',), (1, 2, 12))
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
        object.__setattr__(self, "covariates", tuple(dict.fromkeys(words(self.covariates) or ())) or None)
        object.__setattr__(self, "months", None if self.months is None else parse_months(self.months))
        if self.variant == "paper" and self.covariates:
            raise InputError("The paper's model takes no --covariates. Leave them out, or use --variant=default.")
        if self.variant == "default" and self.prior_scale:
            raise InputError(
                "--prior-scale applies only to --variant=paper. Leave it out: these priors scale with the data."
            )

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        """Each covariate's name in the grid and its name in the station table."""
        split = (name.partition("=") for name in self.covariates or ())
        return {first.strip(): (first.strip(), (second or first).strip()) for first, _, second in split}

    @property
    def kept(self) -> Ints:
        """The draws of each chain for which the latent values at the stations are stored."""
        count = min(self.draws, -(-_KEPT_DRAWS // self.chains))
        return (np.arange(1, count + 1) * self.draws) // count - 1

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
