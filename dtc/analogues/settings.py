"""Every choice that defines an analogue fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from dtc.checks import one_of, whole, within, words
from dtc.io.cf.calendars import parse_months
from dtc.io.grids.reader import parse_bbox
from dtc.keywords import Keyword, keywords_of, public
from dtc.messages import InputError

TRACE_MM = 0.05  # a day with less rain is dry
KEPT_DRAWS = 100  # the draws that are stored in full; an ensemble's members use them in turn
_VARIANTS: dict[str, dict[str, int]] = {
    "default": {"lags": 1, "leads": 1, "classes": 3, "knots": 16, "draws": 250},
    "paper": {"lags": 3, "leads": 0, "classes": 5, "knots": 9, "draws": 3000},
}


@public(
    eofs=whole(1, 50),
    lags=whole(0, 10),
    leads=whole(0, 10),
    neighbours=whole(5, 200),
    window=whole(0, 90),
    classes=whole(1, 12),
    knots=whole(0, 50),
    class_sd=within(0.01, 100),
    chains=whole(1, 64),
    draws=whole(20, 100_000),
)
@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of an analogue fit. Each can also be given as a keyword of `fit` or `validate`.

    Parameters
    ----------
    variant : {"default", "paper"}
        "paper" is the published model, fitted by MCMC. "default" is faster, and scores better in cross-validation.
    prior : {"analogue", "independence"}
        Whether a day's rain borrows information from its analogues, the fitted days with similar circulation.
    variables : str or sequence of str, optional
        The fields to use as predictors, such as "psl,z@500". By default, all but rain are used.
    levels : str, float or sequence of float, optional
        The pressure levels in hPa, for the variables that have levels.
    region : str or sequence of float, optional
        The part of the fields to use, as west, south, east and north in degrees. By default, all of it is used.
    months : str, int or sequence of int, optional
        The season, such as "12-2". By default, it is every month that has both fields and gauges.
    eofs : int
        The number of empirical orthogonal functions (EOFs) of each field, from 1 to 50.
    lags : int, optional
        The number of earlier days whose fields help to predict a day, from 0 to 10. The default is 1, or 3 in "paper".
    leads : int, optional
        The number of later days whose fields help to predict a day, from 0 to 10. The default is 1, or 0 in "paper".
    neighbours : int
        The number of analogues of a day, from 5 to 200. In "paper" it is an average over the days.
    window : int
        Days up to this many days apart are never each other's analogues. From 0 to 90.
    classes : int, optional
        The number of classes of day, each with its own spatial correlation, from 1 to 12. The default is 3, or 5 in
        "paper".
    knots : int, optional
        The most kernels in the spatial basis, from 0 to 50. The default is 16, or 9 in "paper". A small network gets
        fewer.
    class_sd : float
        In "paper", the prior standard deviation of the class probabilities' coefficients, from 0.01 to 100.
    chains : int
        The number of MCMC chains in "paper", or of sets of bootstrap draws in "default". From 1 to 64.
    draws : int, optional
        The number of draws in each chain, from 20 to 100,000. The default is 250, or 3,000 in "paper", which first
        runs half as many again as warm-up.
    seed : int
        The same seed gives the same fit.

    Examples
    --------
    >>> settings = dtc.analogues.Settings(months="12-2", eofs=6)
    >>> settings.eofs, settings.variant
    (6, 'default')
    """

    variant: str = "default"
    prior: str = "analogue"
    variables: str | Sequence[str] | None = None
    levels: str | float | Sequence[float] | None = None
    region: str | Sequence[float] | None = None
    months: str | int | Sequence[int] | None = None
    eofs: int = 10
    lags: int | None = None
    leads: int | None = None
    neighbours: int = 25
    window: int = 10
    classes: int | None = None
    knots: int | None = None
    class_sd: float = 1.0
    chains: int = 4
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("variant", self.variant, tuple(_VARIANTS))
        one_of("prior", self.prior, ("analogue", "independence"))
        tidy: dict[str, Any] = {"variables": words(self.variables)}
        tidy["months"] = None if self.months is None else parse_months(self.months)
        tidy["region"] = None if self.region is None else parse_bbox(self.region, "--bbox (or --region)")
        try:
            tidy["levels"] = tuple(map(float, words(self.levels) or ())) or None
        except ValueError:
            raise InputError(f"--levels={self.levels}: give pressures in hPa, such as 500,850.") from None
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    def resolved(self) -> "Settings":
        """Fill in the variant's defaults, so that a stored fit keeps its meaning if they change."""
        choices: dict[str, Any] = _VARIANTS[self.variant]
        return replace(self, **{key: value for key, value in choices.items() if getattr(self, key) is None})

    def count(self, name: str) -> int:
        return int(getattr(self.resolved(), name))

    @property
    def steps(self) -> range:
        """The offsets in days of a day's lags, the day itself and its leads."""
        return range(-self.count("lags"), self.count("leads") + 1)

    @property
    def season(self) -> tuple[int, ...]:
        return parse_months("1-12" if self.months is None else self.months)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


_FIELDS = keywords_of(Settings)
_BBOX = _FIELDS["region"].parameter.replace(name="bbox")
_BBOX_ENTRY = "bbox : str or sequence of float, optional\n    Another name for `region`."
SETTING_KEYWORDS = {**_FIELDS, "bbox": Keyword(_BBOX, _BBOX_ENTRY, None)}  # of `fit` and `validate`


def settings_from(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
    """Apply keywords to `settings`. The keyword `bbox`, which the grid readers use, sets `region`."""
    if {"bbox", "region"} <= changes.keys():
        raise InputError("`bbox` and `region` are two names of one setting. Give only one.")
    named = {"region" if name == "bbox" else name: value for name, value in changes.items()}
    return replace(settings or Settings(), **named).resolved()
