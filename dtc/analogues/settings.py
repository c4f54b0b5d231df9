"""Every choice that defines an analogue fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from dtc.checks import changed, number_within, one_of, whole_number, words
from dtc.io.cf.calendars import parse_months
from dtc.io.grids.reader import parse_bbox
from dtc.keywords import public
from dtc.messages import InputError

TRACE_MM = 0.05  # less is dry
KEPT_DRAWS = 100  # those stored whole, which the members of an ensemble take in turn
_VARIANTS: dict[str, dict[str, int]] = {
    "default": {"lags": 1, "leads": 1, "classes": 3, "knots": 16, "draws": 250},
    "paper": {"lags": 3, "leads": 0, "classes": 5, "knots": 9, "draws": 3000},
}
_LIMITS = {
    "eofs": (1, 50),
    "lags": (0, 10),
    "leads": (0, 10),
    "neighbours": (5, 200),
    "window": (0, 90),
    "classes": (1, 12),
    "knots": (0, 50),
    "chains": (1, 64),
    "draws": (20, 100_000),
    "seed": (0, float("inf")),
}


@public()
@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the variant, or to the data.

    Attributes:
        variant: "paper" is the published model; "default" is better on years and gauges that it has not seen.
        prior: "analogue" lets a day borrow from its analogues; "independence" does not.
        variables: The fields to use, such as "psl,z@500". By default, all but rain.
        levels: In hPa, for the variables that have levels.
        region: West, south, east and north of the fields to use. As a keyword of `fit` or `validate`, also `bbox`.
        months: The season, such as "12-2". By default, every month that has both fields and gauges.
        eofs: For each field.
        lags, leads: The days before and after a day that also describe it.
        neighbours: The analogues of a day, on average.
        window: Days this close in time are never each other's analogues.
        classes: The kinds of day, each with its own spatial correlation.
        knots: The most kernels in the spatial basis. A small network gets fewer.
        class_sd: In "paper", the prior sd of the loadings of the class weights.
        draws: Of each chain. In "paper", half as many again go before them as warm-up.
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
        tidy: dict[str, Any] = {
            name: whole_number(name, value, int(least), most)
            for name, (least, most) in _LIMITS.items()
            if (value := getattr(self, name)) is not None
        }
        tidy["class_sd"] = number_within("class_sd", self.class_sd, 0.01, 100)
        tidy["variables"] = words(self.variables)
        tidy["months"] = None if self.months is None else parse_months(self.months)
        tidy["region"] = None if self.region is None else parse_bbox(self.region, "--bbox (or --region)")
        try:
            tidy["levels"] = tuple(map(float, words(self.levels) or ())) or None
        except ValueError:
            raise InputError(f"--levels {self.levels}: give pressures in hPa, such as 500,850.") from None
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    def resolved(self) -> "Settings":
        """With the variant's choices written out, so that a stored fit keeps its meaning."""
        choices: dict[str, Any] = _VARIANTS[self.variant]
        return replace(self, **{key: value for key, value in choices.items() if getattr(self, key) is None})

    def count(self, name: str) -> int:
        return int(getattr(self.resolved(), name))

    @property
    def steps(self) -> range:
        """The days that describe a day, counted from it."""
        return range(-self.count("lags"), self.count("leads") + 1)

    @property
    def season(self) -> tuple[int, ...]:
        return parse_months("1-12" if self.months is None else self.months)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def settings_from(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
    """`bbox`, as the other readers of grids call it, stands for `region`."""
    if {"bbox", "region"} <= changes.keys():
        raise InputError("bbox and region are one setting. Give either.")
    named = {"region" if name == "bbox" else name: value for name, value in changes.items()}
    return changed(settings or Settings(), named).resolved()
