"""The options behind `dtc.extremes.Settings`."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from dtc.cli.options import Chains, Seed, Variant, text
from dtc.messages import InputError


@dataclass
class PeakOptions:
    threshold: Annotated[float | None, text("MM", "Use amounts above this. Default: chosen from the data.")] = None
    threshold_days: Annotated[
        float | None, text("N", "Vary the threshold by place, to be passed on about N days a year.")
    ] = None
    months: Annotated[str | None, text("4-10", "The season. Default: the months that have data.")] = None
    decluster: Annotated[bool, Option(help="Keep one peak from each run of exceedances.")] = True
    run_length: Annotated[int, Option(metavar="DAYS", help="Days under the threshold that end a run.")] = 1
    keep_ties: Annotated[bool, Option("--keep-ties", help="Keep every day tied for a run's peak.")] = False
    rounding: Annotated[
        str | None,
        text("none|midpoint|interval", "How to treat rounded amounts. Default: interval in the default variant."),
    ] = None

    def changes(self) -> dict[str, Any]:
        return dict(vars(self))


@dataclass
class ModelOptions(PeakOptions):
    variant: Variant = "default"
    space: Annotated[str, text("A,B", "Columns that make a climate space; none for no spatial field.")] = ""
    scale_covariates: Annotated[str | None, text("A,B", "Columns in the mean of the log scale, or none.")] = None
    rate_covariates: Annotated[str | None, text("A,B", "Columns in the mean of the logit rate, or none.")] = None
    shape_covariates: Annotated[str | None, text("A,B", "Columns in the mean of the shape, or none.")] = None
    shape: Annotated[str | None, text("constant|process", "Whether the shape is a Gaussian process.")] = None
    shape_by: Annotated[str | None, text("COLUMN[:CUT]", "A shape for each group, such as elev_m:2286.")] = None
    prior: Annotated[list[str] | None, text("NAME=LOW:HIGH", "A uniform prior: scale_climate_decay=0.2:6.")] = None
    sparse: Annotated[
        bool | None,
        Option(
            "--sparse/--no-sparse",
            help="Fields whose cost is linear in the stations. Default: with over 200.",
            show_default=False,
        ),
    ] = None
    chains: Chains = 4
    draws: Annotated[int, Option(metavar="N", help="The draws of each chain.")] = 2000
    seed: Seed = 0

    def changes(self) -> dict[str, Any]:
        values = super().changes()
        values["priors"] = parse_priors(",".join(values.pop("prior") or []))
        return values


@dataclass
class ClimateOptions:
    """For which climate and kind of window a fit's levels are wanted, and from how many draws."""

    year: Annotated[int | None, text("YEAR", "For a fit with a trend. Default: the gauges' last year.")] = None
    warming: Annotated[float | None, text("DEGREES", "In place of --year: the value of the trend's covariate.")] = None
    sliding: Annotated[
        bool, Option("--sliding", help="Correct fixed days to windows that start at any hour: 13% more for one day.")
    ] = False
    draws: Annotated[int, Option(metavar="N", help="The most posterior draws to use.")] = 1000
    seed: Seed = 0

    def changes(self) -> dict[str, Any]:
        return dict(vars(self))


def parse_priors(option: str) -> dict[str, tuple[float, float]]:
    priors = {}
    for item in filter(None, option.split(",")):
        try:
            name, bounds = item.split("=")
            lower, upper = map(float, bounds.split(":"))
        except ValueError:
            raise InputError(f"'{item}' is no prior. Write NAME=LOW:HIGH, as in scale_climate_decay=0.2:6.") from None
        priors[name.strip()] = lower, upper
    return priors
