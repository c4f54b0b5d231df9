"""dtc analogues ..."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dtc.cli.analogues_options import Fields, Historical, ModelOptions, Renames
from dtc.cli.commands import Summary, command, group
from dtc.cli.options import (
    AtGauges,
    Catalog,
    End,
    Gauges,
    Out,
    Overwrite,
    Resume,
    Seed,
    Start,
    TableOut,
    require_room,
    text,
)
from dtc.messages import InputError, counted, note, warn

if TYPE_CHECKING:
    import xarray as xr

app = group("Daily rain from the circulation, today and in climate runs.")
Fit = Annotated[str, Argument(help="The output of `dtc analogues fit`.")]


@command(app)
def fit(
    source: Gauges, fields: Fields, out: Out, model: ModelOptions, overwrite: Overwrite = False, resume: Resume = False
) -> Summary:
    """Fit the rain generator to gauges, or a gridded analysis, and a reanalysis.

    Example: dtc analogues fit gauges.csv --stations stations.csv --fields ncep.nc --months 12-2 --out fit.zarr
    """
    from dtc import analogues
    from dtc.cluster.chains import LOOSE_LIMITS, convergence_summary
    from dtc.io.results.checkpoints import discard, saved_chains
    from dtc.io.results.outputs import ARRAYS, Output

    output, settings = Output.at(out, ARRAYS, overwrite, resume), analogues.Settings(**vars(model))
    folder = output.location.with_suffix(".checkpoints")
    if saved_chains(folder) and not resume:
        if not overwrite:
            raise InputError(f"{folder.name} is from a fit that has not finished. Use --resume, or --overwrite.")
        discard(folder)
    result = analogues.fit(source.open(), fields, settings, checkpoints=folder.url, catalog_file=source.catalog)
    output.write(result)
    discard(folder)

    days, gauges = result["observed_data"]["precip"].shape
    shares = {
        node.attrs["name"]: float(node["share"].sum()) for name, node in result.items() if name.startswith("field_")
    }
    facts: dict[str, Any] = {"out": output.location.name, "variant": model.variant, "n_days": days}
    facts |= {"n_stations": gauges, "n_gauges": gauges}
    if "convergence" in result:
        verdict, convergence = convergence_summary(result, LOOSE_LIMITS)
        facts |= convergence
    else:
        facts["n_converged"] = int(result["posterior"]["converged"].sum())
        facts["converged"] = facts["n_converged"] == gauges
        verdict = (
            f"The fit converged at {facts['n_converged']:,} of them. Its draws are independent, so it has no R-hat."
        )
    held = ", ".join(f"{share:.0%} of {name}" for name, share in shares.items())
    lines = [f"Fitted {counted(days, 'day')} at {counted(gauges, 'gauge')}. {verdict}", f"The EOFs hold {held}."]
    return Summary("\n".join([*lines, f"Wrote {output.location.name}"]), facts | {"variance_held": shares})


@command(app)
def simulate(
    fit: Fit,
    fields: Fields,
    out: Out,
    historical: Historical = None,
    at: AtGauges = None,
    basins: Annotated[
        list[str] | None, text("FILE", "GeoJSON. Stores no fields, unless --at asks. Repeat for more.")
    ] = None,
    resolution: Annotated[
        float | None, text("DEGREES", "The size of a box's cells, or of those in the basins.")
    ] = None,
    members: Annotated[int, Option(metavar="N", help="The members of the ensemble, for each run.")] = 100,
    conditional: Annotated[bool, Option("--conditional", help="Simulate the fitted days, given their gauges.")] = False,
    variables: Renames = None,
    start: Start = None,
    end: End = None,
    seed: Seed = 0,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Daily rain at gauges, at points, on a grid or over basins, from a reanalysis or a climate run.

    Example: dtc analogues simulate fit.zarr --fields rcp85.nc --historical historical.nc --basins ebro.geojson
    --out projection.zarr
    """
    from dtc import analogues
    from dtc.io.results.outputs import MAPS, Output

    output = Output.at(out, MAPS, overwrite, resume)
    if output.suffix == ".csv" and at and basins:
        raise InputError("One CSV cannot hold both places and basins. Save as .zarr or .nc, or leave one out.")
    result = analogues.simulate(
        fit,
        fields,
        at,
        historical=historical or None,
        basins=basins or None,
        members=members,
        conditional=conditional,
        variables=variables,
        start=start,
        end=end,
        resolution=resolution,
        seed=seed,
        catalog_file=catalog,
    )
    if output.suffix == ".csv":
        require_room(output, result["basin_precip" if basins else "precip"])
        result = result.compute()
        if "basin_max" in result:
            note("A CSV holds the daily series alone. Save as .zarr or .nc to keep the seasonal maxima.")
        output.write(result.drop_vars([name for name in result if "max" in str(name)]))
        return _simulated(result, output.location.name)
    return output.write_and_read(result, lambda stored: _simulated(stored, output.location.name))


def _simulated(result: "xr.Dataset", name: str) -> Summary:
    from dtc.analogues.summaries import change_in_words, changes, novelty_in_words, novelty_problems

    stored = [variable for variable in ("precip", "basin_precip", "basin_volume") if variable in result]
    sizes = {one: ", ".join(f"{dim} {size:,}" for dim, size in result[one].sizes.items()) for one in stored}
    lines = [f"{variable} in {result[variable].units}, on {sizes[variable]}." for variable in stored]
    novelty = result["novelty"].values
    for problem in novelty_problems(novelty):
        warn(problem)
    facts = {"out": name, "variables": stored, "sizes": dict(result.sizes), "novel_share": float((novelty > 1).mean())}
    lines.append(novelty_in_words(novelty))
    if "max_change" in result:
        facts["changes"] = changes(result).reset_index().to_dict("records")
        lines.append(change_in_words(result))
    return Summary("\n".join([*lines, f"Wrote {name}"]), facts)


@command(app)
def validate(
    source: Gauges,
    fields: Fields,
    model: ModelOptions,
    table: TableOut,
    rain: Annotated[list[str] | None, text("FILE", "A reanalysis's or climate model's own rain, to score too.")] = None,
    holdout: Annotated[float, Option(metavar="SHARE", help="The share of the seasons, the last, to hold out.")] = 0.25,
    folds: Annotated[int | None, text("N", "Hold the gauges out in N groups; 0 for none. Default: 5.")] = None,
    members: Annotated[int, Option(metavar="N", help="The members of each ensemble.")] = 200,
) -> Summary:
    """Score held-out years and gauges, beside climatology, plain analogues and a GLM.

    `dtc report` draws spells, totals and joint extremes from the saved result.

    Example: dtc analogues validate gauges.csv --stations stations.csv --fields ncep.nc --out scores.zarr
    """
    from dtc import analogues
    from dtc.analogues.validation.scoring import SCORES

    table.claim()
    options: dict[str, Any] = {"rain": rain or None, "holdout": holdout, "folds": folds, "members": members}
    settings = analogues.Settings(**vars(model))
    scores = analogues.validate(source.open(), fields, settings, catalog_file=source.catalog, **options)
    shown = scores[list(SCORES)].to_dataframe(["held_out", "model"]).dropna(how="all")
    remark = f"Lower is better; max is the day's wettest gauge. Fitted to {scores.fitted_years}, "
    remark += f"with {scores.held_out_years} held out."
    if scores.sizes["held_out"] > 1:
        remark += " Held-out stations are predicted on the last fitted days, given the other gauges."
    return table.finish(scores, shown, remark)


@command(app)
def nearest(
    fit: Fit,
    date: Annotated[str, text("DATE", "The day, as YYYY-MM-DD.")],
    table: TableOut,
    fields: Annotated[list[str] | None, text("FILE", "Fields that hold the day, if it is not a fitted one.")] = None,
    historical: Historical = None,
    run: Annotated[str | None, text("NAME", "Which run of an ensemble.")] = None,
    count: Annotated[int, Option(metavar="N", help="How many analogues to list.")] = 10,
    variables: Renames = None,
    catalog: Catalog = None,
) -> Summary:
    """List a day's analogues, and the rain that they brought.

    Example: dtc analogues nearest fit.zarr --date 1997-12-17
    """
    from dtc import analogues

    table.claim()
    options: dict[str, Any] = {"historical": historical or None, "run": run, "variables": variables, "count": count}
    found = analogues.nearest(fit, date, fields or None, catalog_file=catalog, **options)
    return table.finish(found, found, "Rain is in mm, at the fitted gauges. A distance over 1 is a poor analogue.")
