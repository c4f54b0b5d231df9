"""dtc extremes ..."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from dtc.cli.commands import Summary, command, group
from dtc.cli.extremes_options import ClimateOptions, ModelOptions, PeakOptions, parse_priors
from dtc.cli.options import (
    PERIODS,
    AtGauges,
    Catalog,
    Gauges,
    Out,
    Overwrite,
    Periods,
    Resolution,
    Resume,
    Seed,
    TableOut,
    text,
)
from dtc.messages import counted, warn

app = group("Return levels of rain, from gauges.")
Thresholds = Annotated[str | None, text("MM,MM", "The thresholds to try. Default: a range that suits the data.")]


@command(app)
def stations(source: Gauges, peaks: PeakOptions, table: TableOut) -> Summary:
    """Fit the generalised Pareto tail at each station on its own.

    Example: dtc extremes stations daily.csv --threshold 14 --months 4-10 --out fits.csv
    """
    from dtc import extremes

    table.claim()
    fits = extremes.stations(source.open(), **peaks.changes())
    counts = fits.status.to_series().value_counts()
    remark = f"{counted(int(fits.n_exceed.sum()), 'peak')} at {counted(fits.sizes['station'], 'station')}: "
    summary = table.finish(
        fits, fits, remark + ", ".join(f"{count} {status}" for status, count in counts.items()) + "."
    )
    facts = {
        "threshold": float(fits.threshold.median()),
        "n_exceed": fits.n_exceed.values.sum(),
        "status": counts.to_dict(),
    }
    return Summary(summary.text.rpartition("\n\n")[2] if table.out else summary.text, facts | summary.facts)


@command(app)
def thresholds(source: Gauges, peaks: PeakOptions, table: TableOut, thresholds: Thresholds = None) -> Summary:
    """Show how the mean excess and the shape change with the threshold. `dtc report` draws the result.

    Example: dtc extremes thresholds daily.csv --out thresholds.zarr
    """
    from dtc import extremes

    table.claim()
    result = extremes.thresholds(source.open(), thresholds=thresholds, **peaks.changes())
    regional = result.drop_dims("station")
    shown = regional.rename({name: str(name).removeprefix("regional_") for name in regional.data_vars})
    return table.finish(
        result, shown, f"As one threshold for all, `fit` would use {result.attrs['chosen_threshold']:g} mm."
    )


@command(app)
def fit(
    source: Gauges,
    model: ModelOptions,
    out: Out,
    durations: Annotated[
        str | None, text("1d,2d,5d", "Fit these together; 1h and the like need hourly gauges. Default: one day.")
    ] = None,
    trend: Annotated[
        str | None, text("FILE", "A table of year and, say, global temperature, for a trend; or the word year.")
    ] = None,
    overwrite: Overwrite = False,
) -> Summary:
    """Fit the regional model to all stations together.

    Example: dtc extremes fit daily.csv --stations stations.csv --space elev_m --out fit.zarr
    """
    from dtc import extremes
    from dtc.cluster.chains import convergence_summary
    from dtc.extremes.fitting import convergence_limits
    from dtc.extremes.model.trends import evidence_in_words
    from dtc.io.provenance import settings_of
    from dtc.io.results.outputs import ARRAYS, Output

    output, settings = Output.at(out, ARRAYS, overwrite), extremes.Settings(**model.changes())
    result = extremes.fit(source.open(daily=durations is None), settings, durations=durations, trend=trend)
    output.write(result)
    sizes, used = result["observed_data"].sizes, settings_of(result)
    verdict, convergence = convergence_summary(result, convergence_limits(used["sparse"]))
    facts = {
        "out": output.location.name,
        "variant": model.variant,
        "threshold": result.attrs["threshold"],
        "threshold_days": used["threshold_days"],
        "sparse": used["sparse"],
        "n_stations": sizes["station"],
        "n_exceed": sizes["peak"],
        "shape": float(result["posterior"]["shape"].mean()),
    } | convergence
    lines = [f"{verdict} Mean shape {facts['shape']:.3f}."]
    if trend is not None:
        slopes = result["trend"].to_dataset()
        lines.append(evidence_in_words(slopes))
        rows = slopes.drop_dims(["trending_too", "covariate_year"]).to_dataframe()
        facts["trend"] = rows.to_dict("index") | {"p_value": slopes.attrs["p_value"]}
    return Summary("\n".join([*lines, f"Wrote {output.location.name}"]), facts)


@command(app)
def predict(
    fit: Annotated[str, Argument(help="The output of `dtc extremes fit`.")],
    out: Out,
    climate: ClimateOptions,
    at: AtGauges = None,
    resolution: Resolution = None,
    periods: Periods = PERIODS,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Return levels with 95% intervals, on a grid or at points.

    Example: dtc extremes predict fit.zarr --at covariates.nc --periods 25,100 --out levels.zarr
    """
    from dtc import extremes
    from dtc.io.places.targets import open_target
    from dtc.io.results.outputs import MAPS, Output

    output = Output.at(out, MAPS, overwrite, resume)
    target = None if at is None else open_target(at, resolution, catalog)
    return levels_summary(extremes.predict(fit, target, periods=periods, **climate.changes()), output)


def levels_summary(levels: Any, output: Any, remarks: Callable[[Any], list[str]] = lambda _: []) -> Summary:
    """Write them, and say what they hold."""
    return output.write_and_read(levels, lambda stored: _described(stored, output.location.name, remarks(stored)))


def _described(levels: Any, name: str, remarks: list[str]) -> Summary:
    from dtc.io.cf.durations import duration_name

    flags, level = levels.extrapolated, levels.return_level
    along = [dim for dim in level.dims if dim not in flags.dims]
    missing = int(level.isel(dict.fromkeys(along, 0)).isnull().sum())
    extrapolated = int((flags > 0).sum()) - missing
    if missing:
        warn(f"{missing:,} of {flags.size:,} places have no level: a coordinate or covariate is missing, or absurd.")
    extremes = {"lowest": level.min(flags.dims), "highest": level.max(flags.dims)}
    if flags.size == 1:
        extremes |= {side: levels[f"return_level_{side}"].max(flags.dims) for side in ("lower", "upper")}
    rows = levels[along].assign(extremes).to_dataframe(along).reset_index().to_dict("records")
    digits = 2 if level.units == "in" else 1
    alone, several = (
        "{lowest:.{n}f} {unit} (95% interval {lower:.{n}f} to {upper:.{n}f})",
        "{lowest:.{n}f} {unit} at the lowest place, {highest:.{n}f} at the highest",
    )
    lines = [
        (f"{duration_name(row['duration'])}, " if "duration" in row else "")
        + ("{period:g}-year level: " + (alone if flags.size == 1 else several)).format(
            **row, n=digits, unit=level.units
        )
        for row in rows
    ]
    lines += [f"These are for the climate of {levels.attrs['climate']}."] if "climate" in levels.attrs else []
    lines += [*remarks, f"{extrapolated:,} of {counted(flags.size, 'place')} marked as extrapolated.", f"Wrote {name}"]
    facts = {"n_places": flags.size, "n_extrapolated": extrapolated, "n_missing": missing, "return_level": rows}
    return Summary("\n".join(lines), {"out": name} | facts)


@command(app)
def validate(
    source: Gauges,
    model: ModelOptions,
    table: TableOut,
    periods: Periods = "2,10,25",
    folds: Annotated[int, Option(metavar="N", help="Groups of stations to hold out in turn.")] = 10,
) -> Summary:
    """Score the model at held-out stations, beside three simpler methods.

    Example: dtc extremes validate daily.csv --stations stations.csv --space elev_m
    """
    from dtc import extremes

    table.claim()
    scores = extremes.validate(source.open(), periods=periods, folds=folds, **model.changes())
    remark = (
        f"Quantile scores in mm of {scores.attrs['n_maxima']:,} annual maxima; lower is better. "
        f"A positive difference favours {model.variant}."
    )
    return table.finish(scores, scores, remark)


@command(app)
def compare(
    fits: Annotated[list[str], Argument(help="Fits of the same gauges.")],
    table: TableOut,
    folds: Annotated[int, Option(metavar="N", help="Groups of stations to leave out; 0 for DIC alone.")] = 10,
    seed: Seed = 0,
) -> Summary:
    """Compare fits by DIC and by scores at stations left out.

    Example: dtc extremes compare geographic.zarr climate.zarr
    """
    from dtc import extremes

    table.claim()
    result = extremes.compare(fits, folds=folds, seed=seed)
    remark = "Lower is better." + " Standard errors are of the difference from the first fit." * bool(folds)
    return table.finish(result, result, remark, transpose=True)


@command(app)
def sensitivity(
    source: Gauges,
    model: ModelOptions,
    table: TableOut,
    thresholds: Thresholds = None,
    other_prior: Annotated[
        list[str] | None, text("NAME=LOW:HIGH,...", "The priors of one more run. Default: wider ranges and variances.")
    ] = None,
    period: Annotated[float, Option(metavar="YEARS", help="The return period to follow.")] = 25,
) -> Summary:
    """Refit with other thresholds and priors, and show how the levels move.

    Example: dtc extremes sensitivity daily.csv --stations stations.csv --thresholds 10,14,18
    """
    from dtc import extremes

    table.claim()
    priors = [parse_priors(run) for run in other_prior] if other_prior else None
    runs = extremes.sensitivity(
        source.open(), thresholds=thresholds, other_priors=priors, period=period, **model.changes()
    )
    shown = runs.mean("station")[
        ["threshold", "n_exceed", "shape", "shape_sd", "return_level", "change", "largest_change"]
    ]
    return table.finish(
        runs, shown, f"return_level is the stations' mean {period:g}-year level in mm; changes are shares of it."
    )
