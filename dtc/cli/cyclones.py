"""dtc cyclones ..."""

from typing import Annotated, Any

from typer import Argument, Option

from dtc.cli.commands import Summary, command, group
from dtc.cli.cyclones_options import ModelOptions, Rain, Tracks
from dtc.cli.options import TARGETS, Out, Overwrite, Resolution, Resume, Seed, TableOut, require_room, text
from dtc.messages import counted

app = group("Ensembles of tropical-cyclone rain, from a track.")


@command(app)
def fit(source: Rain, out: Out, storms: Tracks, model: ModelOptions, overwrite: Overwrite = False) -> Summary:
    """Fit the rain generator to past storms.

    Example: dtc cyclones fit 'rain/*.nc' --tracks hurdat2.txt --totals totals.csv --out fit.zarr
    """
    from dtc import cyclones
    from dtc.io.results.outputs import ARRAYS, Output

    output, settings = Output.at(out, ARRAYS, overwrite), cyclones.Settings(**vars(model))
    result = cyclones.fit(settings=settings, **source.arguments(storms))
    output.write(result)
    table, importance = result["storms"].to_dataset(), result["importance"].to_dataset().importance
    importance = importance.sum(set(importance.dims) - {"predictor"}).to_series().drop("profile", errors="ignore")
    facts = {
        "out": output.location.name,
        "variant": model.variant,
        "storms": table.storm.values,
        "n_fields": int(table.n_periods.sum()),
        "n_calibration_storms": result["totals"].sizes["storm"] if "totals" in result else 0,
        "peak_loss": float(table.peak_loss.median()),
        "importance": (importance / importance.sum()).sort_values(ascending=False).to_dict(),
    }
    calibrated = f", and calibrated on {counted(facts['n_calibration_storms'], 'storm')}" * ("totals" in result)
    lines = [
        f"Fitted {counted(facts['n_fields'], 'field')} of {counted(table.sizes['storm'], 'storm')}{calibrated}. "
        f"The polar grid loses {max(facts['peak_loss'], 0):.1%} of a typical field's peak.",
        f"The predictors that matter most: {', '.join(list(facts['importance'])[:3])}.",
        f"Wrote {output.location.name}",
    ]
    return Summary("\n".join(lines), facts)


@command(app)
def simulate(
    fit: Annotated[str, Argument(help="The output of `dtc cyclones fit`, or r-cliper for that baseline.")],
    at: Annotated[str, text("TARGET", TARGETS)],
    out: Out,
    storms: Tracks,
    resolution: Resolution = None,
    members: Annotated[int | None, text("N", "The members of the ensemble. Default: 100; for r-cliper, 1.")] = None,
    total: Annotated[bool, Option("--total", help="Store only each storm's total, for any number of storms.")] = False,
    step: Annotated[int, Option(metavar="HOURS", help="Sum hours into steps of this length.")] = 1,
    start: Annotated[str | None, text("DATE", "The first day, or a time in UTC such as 2008-09-12T18:00.")] = None,
    end: Annotated[str | None, text("DATE", "The last day, or a time in UTC.")] = None,
    warming: Annotated[float, Option(metavar="DEGREES", help="Scale the rain for this warming.")] = 0.0,
    warming_rate: Annotated[float, Option(metavar="PERCENT", help="More rain for each degree, compounded.")] = 7.0,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Hourly rain of one storm, or the totals of many, on a grid or at points.

    Example: dtc cyclones simulate fit.zarr --tracks hurdat2.txt --storm 'Ike 2008' --at -98,26,-90,33
    --resolution 0.1 --start 2008-09-12 --end 2008-09-13 --out ike.zarr
    """
    from dtc import cyclones
    from dtc.io.places.targets import open_target
    from dtc.io.results.outputs import MAPS, Output

    output, target = Output.at(out, MAPS, overwrite, resume), open_target(at, resolution, storms.catalog)
    result = cyclones.simulate(
        fit,
        storms.open(only_chosen=True),
        target,
        storms=storms.storm,
        members=members,
        total=total,
        step=step,
        start=start,
        end=end,
        warming=warming,
        warming_rate=warming_rate,
        seed=seed,
    )
    rain = result["precip_total" if total else "precip"]
    require_room(output, rain, "ask for --total")
    output.write(result)
    facts = {
        "out": output.location.name,
        "variable": rain.name,
        "sizes": dict(rain.sizes),
        "storms": result.storm.values,
    }
    sizes = ", ".join(f"{dim} {size:,}" for dim, size in rain.sizes.items())
    period = "" if total else f", ending {str(rain.time.values[0])[:16]} to {str(rain.time.values[-1])[:16]} UTC"
    return Summary(f"{rain.name} in mm, on {sizes}{period}.\nWrote {output.location.name}", facts)


@command(app)
def validate(
    source: Rain,
    storms: Tracks,
    model: ModelOptions,
    table: TableOut,
    calibrate: Annotated[bool, Option(help="Calibrate on the other storms' --totals, besides scoring them.")] = True,
    members: Annotated[int, Option(metavar="N", help="The members of each ensemble.")] = 100,
    folds: Annotated[int | None, text("N", "Leave storms out in N groups. Default: one at a time.")] = None,
    sites: Annotated[str | None, text("FILE", "Points for the Q-Q plots. Default: five on each track.")] = None,
) -> Summary:
    """Score each storm, left out of the fit, beside R-CLIPER and ring climatology. `dtc report` draws more.

    Example: dtc cyclones validate 'rain/*.nc' --tracks hurdat2.txt --out scores.zarr
    """
    from dtc import cyclones

    table.claim()
    options: dict[str, Any] = {"calibrate": calibrate, "members": members, "folds": folds, "sites": sites}
    scores = cyclones.validate(settings=cyclones.Settings(**vars(model)), **source.arguments(storms) | options)
    names = [name for name in ("crps", "brier", "total_crps", "total_coverage") if name in scores]
    shown = scores[[f"mean_{name}" for name in names]].rename({f"mean_{name}": name for name in names})
    hours = int(scores.step_hours.min())
    remark = f"Lower is better. crps (mm) and brier are of rain in {counted(hours, 'hour')} within 500 km, the mean of "
    remark += f"{counted(int((scores.step_hours == hours).sum()), 'storm')}."
    if "total_crps" in scores:
        remark += (
            f" Totals are of {counted(int(scores.total_observed.count()), 'storm')}; their coverage should be 0.9."
        )
    return table.finish(scores, shown, remark)


@command(app)
def track(
    files: Annotated[list[str], Argument(help="A weather model's wind and pressure: NetCDF, Zarr or wrfout.")],
    out: Out,
    storms: Tracks,
    level: Annotated[float, Option(metavar="HPA", help="The level of the wind, where the file has levels.")] = 850.0,
    bandwidth: Annotated[float, Option(metavar="KM", help="Smooth the wind over this distance.")] = 30.0,
    smoothing: Annotated[float, Option(metavar="HOURS", help="Smooth the centre and the radius over this time.")] = 3.0,
    overwrite: Overwrite = False,
) -> Summary:
    """Find a model's own track near the best track, to fit that model's rain about.

    Example: dtc cyclones track 'wrfout_d01_*' --tracks hurdat2.txt --out model_track.csv
    """
    from dtc import cyclones
    from dtc.cli.ingest import tracks_summary
    from dtc.io.results.outputs import TABLES, Output

    output = Output.at(out, TABLES, overwrite)
    options = {"level": level, "bandwidth": bandwidth, "smoothing": smoothing}
    result = cyclones.track(files, storms.open(), storms=storms.storm, catalog_file=storms.catalog, **options)
    output.write(result)
    return tracks_summary(result, output.location.name)
