"""dtc hazard ..."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

from dtc.cli import hazard_change, hazard_cyclones
from dtc.cli.commands import Summary, command, group
from dtc.cli.extremes import levels_summary
from dtc.cli.extremes_options import ClimateOptions
from dtc.cli.options import PERIODS, AtGauges, Catalog, Out, Overwrite, Periods, Resolution, Resume, TableOut, text
from dtc.messages import InputError

app = group("Design depths from gauges, cyclones and climate runs together.")
Fit = Annotated[str, Argument(help="The output of `dtc extremes fit`.")]
Points = Annotated[
    str | None, text("TARGET", "A table of points, LON,LAT, or lon=X,lat=Y,elev_m=Z. Default: the fitted gauges.")
]
Stations = Annotated[list[str] | None, text("ID", "Only this gauge or point, by identifier or name. Repeat for more.")]
Units = Annotated[str, Option(metavar="mm|in", help="The unit of depths.")]
_MOST_PRINTED = 3


@dataclass
class Sources(ClimateOptions):
    """What is laid over the fit."""

    cyclones: Annotated[str | None, text("FILE", "The output of `dtc hazard cyclones`: adds their rain.")] = None
    change: Annotated[str | None, text("FILE", "The output of `dtc hazard change`: gives the future's levels.")] = None


@command(app)
def table(
    fit: Fit,
    sources: Sources,
    table: TableOut,
    at: Points = None,
    station: Stations = None,
    periods: Periods = PERIODS,
    units: Units = "mm",
) -> Summary:
    """Depths by duration and return period at points, with 95% bounds.

    Example: dtc hazard table fit.zarr --at -105.08,40.58 --units in --out design.csv
    """
    from dtc import hazard
    from dtc.hazard.climate_change.summaries import LEFT_OUT, future_in_words
    from dtc.hazard.design.summaries import conditions, depth_frame

    table.claim()
    result = hazard.table(fit, at, stations=station, periods=periods, units=units, **sources.changes())
    rest = result.sizes["station"] - _MOST_PRINTED
    remark = conditions(result) + f" {rest:,} more points are not shown; --out has all." * (rest > 0)
    remark += f"\n{future_in_words(result)} {LEFT_OUT}" if "factor" in result else ""
    summary = table.finish(result, depth_frame(result.isel(station=slice(_MOST_PRINTED))), remark)
    return Summary(summary.text, summary.facts | {"rows": _records(result)})


@command(app)
def rarity(
    fit: Fit,
    depth: Annotated[float, text("AMOUNT", "The depth that was observed, in --units.")],
    sources: Sources,
    table: TableOut,
    duration: Annotated[str | None, text("1d", "The time in which it fell: one of the fit's durations.")] = None,
    at: Points = None,
    station: Stations = None,
    units: Units = "mm",
) -> Summary:
    """How rare an observed depth is: its return period, with 95% bounds.

    Example: dtc hazard rarity fit.zarr --station st053005 --depth 157 --duration 1d
    """
    from dtc import hazard
    from dtc.hazard.design.summaries import rarity_frame, rarity_in_words

    table.claim()
    result = hazard.rarity(fit, at, depth=depth, duration=duration, stations=station, units=units, **sources.changes())
    summary = table.finish(result, rarity_frame(result), rarity_in_words(result))
    return Summary(summary.text, summary.facts | {"rows": _records(result)})


def _records(result: Any) -> Any:
    return result.to_dataframe().reset_index().to_dict("records")


@command(app)
def levels(
    fit: Fit,
    out: Out,
    sources: Sources,
    at: AtGauges = None,
    resolution: Resolution = None,
    periods: Periods = PERIODS,
    units: Annotated[str, Option(metavar="mm|in", help="The unit of depths in a GeoTIFF or a CSV.")] = "mm",
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Maps of return levels, with cyclones' rain added and a change of climate applied.

    Example: dtc hazard levels fit.zarr --change change.zarr --at grid.nc --periods 20 --out future.zarr
    """
    from dtc import hazard
    from dtc.hazard.climate_change.summaries import LEFT_OUT, future_in_words
    from dtc.hazard.design.points import in_unit, unit_of
    from dtc.io.results.outputs import ARRAYS, MAPS, Output

    (unit, size), output = unit_of(units), Output.at(out, MAPS, overwrite, resume)
    if unit != "mm" and output.suffix in ARRAYS:
        raise InputError(f"--units {units}: a stored map is in mm, for other commands to read. Save as .tif or .csv.")
    result = hazard.levels(fit, at, periods=periods, resolution=resolution, catalog_file=catalog, **sources.changes())
    result = result if unit == "mm" else in_unit(result, unit, size)
    return levels_summary(
        result, output, lambda stored: [future_in_words(stored), LEFT_OUT] if "factor" in stored else []
    )


command(app, interrupted="this one starts afresh")(hazard_cyclones.cyclones)
command(app)(hazard_cyclones.split)
command(app, interrupted="this one starts afresh")(hazard_change.change)
