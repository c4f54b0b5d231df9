"""Every choice that defines an extremes fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any

from dtc.checks import changed, number_within, one_of, whole_number, words
from dtc.io.cf.calendars import parse_months
from dtc.keywords import public
from dtc.messages import InputError

Names = str | Sequence[str]
_CHOICES = {
    "variant": ("default", "paper"),
    "rounding": (None, "none", "midpoint", "interval"),
    "shape": (None, "constant", "process"),
}
_LEAST = {"run_length": 1, "chains": 1, "draws": 20, "seed": 0}
THRESHOLD_DAYS = (0.5, 12.0)
MOST_DENSE_STATIONS = 200


@public()
@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the variant or to the data. Lists may be text, as on the command line.

    Attributes:
        variant: "paper" is the published model with its Colorado priors; "default" suits any region.
        threshold: In mm. Only amounts strictly above it are exceedances.
        threshold_days: In place of `threshold`, one that varies by place, and is passed on about this many days
            a year. A network of over 200 stations gets such a threshold if neither is set.
        months: The season, such as "4-10". By default, the months that have data.
        decluster: Keep one peak from each run of exceedances.
        run_length: The days without an exceedance that end a run.
        keep_ties: Keep every day tied for a run's peak, as the paper did.
        rounding: "interval" uses each amount's recording interval; "midpoint" moves the threshold halfway
            between recordable amounts; "none" takes amounts as exact.
        space: The columns that make a climate space, which replaces geography in "paper" and joins it in
            "default". "none" leaves out the spatial fields.
        scale_covariates, rate_covariates, shape_covariates: Columns in each mean. Left unset, they are the
            columns of `space` in "default", and none in "paper".
        shape: "constant", or a Gaussian "process" about its mean.
        shape_by: One shape for each group: a column of labels ("region") or cuts of a column ("elev_m:2286").
        priors: Uniform bounds in place of a covariance parameter's prior: {"scale_climate_decay": (0.2, 6)}.
        sparse: Whether each station depends on its neighbours alone, which makes the cost linear. By default, in
            a network of over 200.
        chains, draws: The number of chains, and the draws kept from each. A sparse fit thins them to 500.
    """

    variant: str = "default"
    threshold: float | None = None
    threshold_days: float | None = None
    months: str | int | Sequence[int] | None = None
    decluster: bool = True
    run_length: int = 1
    keep_ties: bool = False
    rounding: str | None = None
    space: Names = ()
    scale_covariates: Names | None = None
    rate_covariates: Names | None = None
    shape_covariates: Names | None = None
    shape: str | None = None
    shape_by: str | None = None
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    sparse: bool | None = None
    chains: int = 4
    draws: int = 2000
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            one_of(name, getattr(self, name), choices)
        for name, least in _LEAST.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if self.threshold is not None:
            if not (isinstance(self.threshold, Real) and 0 <= float(self.threshold) < math.inf):
                raise InputError(f"--threshold must be an amount in mm, 0 or more, not {self.threshold}.")
            object.__setattr__(self, "threshold", round(float(self.threshold), 4))
        if self.threshold_days is not None:
            object.__setattr__(
                self, "threshold_days", number_within("threshold_days", self.threshold_days, *THRESHOLD_DAYS)
            )
            if self.threshold is not None:
                raise InputError(
                    "--threshold is one amount for all stations, and --threshold-days varies it. Give one."
                )
            if self.rounding == "midpoint":
                raise InputError("--rounding midpoint needs one threshold. With --threshold-days, use interval.")
        if self.months is not None:
            object.__setattr__(self, "months", parse_months(self.months))
        for name in ("space", "scale_covariates", "rate_covariates", "shape_covariates"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, words(getattr(self, name)) or ())
        object.__setattr__(self, "priors", {name: _bounds(name, pair) for name, pair in self.priors.items()})
        if self.shape == "process" and not self.spatial:
            raise InputError("--shape process needs a space to vary in; leave out --space none.")
        if self.sparse and not self.spatial:
            raise InputError("--sparse is a kind of spatial field; leave out --space none.")
        if self.keep_ties and not self.decluster:
            raise InputError("--keep-ties is a way to decluster, so it cannot go with --no-decluster.")

    @property
    def spatial(self) -> bool:
        return self.space != ("none",)

    @property
    def climate(self) -> tuple[str, ...]:
        """The columns of the climate space, if there is one."""
        return () if set(self.space) in ({"none"}, {"geographic"}, {"lon", "lat"}) else tuple(self.space)

    def covariates(self, parameter: str) -> tuple[str, ...]:
        chosen = getattr(self, f"{parameter}_covariates")
        if chosen is None:
            # A shape that is asked to be constant takes no covariates unasked.
            asked_constant = parameter == "shape" and self.shape == "constant"
            return self.climate if self.variant == "default" and not asked_constant else ()
        return () if chosen == ("none",) else tuple(chosen)

    def resolved(self) -> "Settings":
        """With the variant's choices written out, so that a stored fit keeps its meaning."""
        default = self.variant == "default"
        return replace(
            self,
            rounding=self.rounding or ("interval" if default or self.threshold_days else "none"),
            shape=self.shape or ("process" if default and self.spatial else "constant"),
            scale_covariates=self.covariates("scale"),
            rate_covariates=self.covariates("rate"),
            shape_covariates=self.covariates("shape"),
        )

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def settings_from(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
    return changed(settings or Settings(), changes, "Options for reading files, such as units, go to dtc.open_gauges.")


def _bounds(name: str, pair: Sequence[float]) -> tuple[float, float]:
    try:
        lower, upper = map(float, pair)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not 0 <= lower < upper < math.inf:
        raise InputError(f"--prior {name}: give a lower bound, 0 or more, and a higher one, as in {name}=0.2:6.")
    return lower, upper
