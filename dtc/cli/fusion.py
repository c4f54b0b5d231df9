"""dtc fusion ..."""

from typing import Annotated, Any

from typer import Argument, Option

from dtc.cli.commands import Summary, command, group
from dtc.cli.fusion_options import Inputs, ModelOptions
from dtc.cli.options import (
    TARGETS,
    Catalog,
    Out,
    Overwrite,
    Resolution,
    Resume,
    Seed,
    TableOut,
    require_room,
    text,
)
from dtc.messages import counted

app = group("Where a gridded model is wrong, and by how much, from stations.")


@command(app)
def fit(source: Inputs, out: Out, model: ModelOptions, overwrite: Overwrite = False) -> Summary:
    """Fit a model's errors to stations, and list the suspect ones.

    For a mean of rain, give --gauges daily.csv with --stations, --average and, if you like, --months 12-2.

    Example: dtc fusion fit forecast.nc --var t2m --stations stations.csv --out fit.zarr
    """
    from dtc import fusion
    from dtc.cluster.chains import LOOSE_LIMITS, convergence_summary
    from dtc.fusion import summaries
    from dtc.io.results.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite)
    result = fusion.fit(settings=fusion.Settings(**vars(model)), **source.keywords())
    output.write(result)

    (verdict, convergence), maps = convergence_summary(result, LOOSE_LIMITS), summaries.fitted_maps(result)
    facts: dict[str, Any] = {"out": output.location.name, "variant": model.variant} | summaries.counts(result)
    facts |= convergence | summaries.sizes(maps) | {"suspect": summaries.suspects(result).index.tolist()}
    lines = [
        f"Fitted {counted(facts['n_maps'], 'map')} of {counted(facts['n_cells'], 'cell')} to "
        f"{counted(facts['n_stations'], 'station')}. {verdict}",
        summaries.errors_in_words(maps, model.variant),
        summaries.suspects_in_words(result),
    ]
    return Summary("\n".join([*lines, f"Wrote {output.location.name}"]), facts)


@command(app)
def predict(
    fit: Annotated[str, Argument(help="The output of `dtc fusion fit`.")],
    out: Out,
    at: Annotated[str | None, text("TARGET", f"{TARGETS} Default: the fitted grid.")] = None,
    resolution: Resolution = None,
    members: Annotated[int | None, text("N", "Also draw this many values of what a station would read.")] = None,
    seed: Seed = 0,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """The corrected field, its bias and its error maps.

    Example: dtc fusion predict fit.zarr --at points.csv --members 100 --out errors.csv
    """
    from dtc import fusion
    from dtc.fusion import summaries
    from dtc.io.provenance import settings_of
    from dtc.io.results.outputs import MAPS, Output

    output = Output.at(out, MAPS, overwrite, resume)
    result = fusion.predict(fit, at, members=members, resolution=resolution, seed=seed, catalog_file=catalog)
    require_room(output, result["value" if members else "truth"])
    output.write(result)
    facts = {"out": output.location.name, "variables": list(result.data_vars), "sizes": dict(result.sizes)}
    sizes = ", ".join(f"{dim} {size:,}" for dim, size in result.sizes.items())
    words = summaries.errors_in_words(result, settings_of(result)["fit"]["variant"])
    return Summary(f"{words}\nWrote {output.location.name}, on {sizes}.", facts | summaries.sizes(result))


@command(app)
def validate(
    source: Inputs,
    model: ModelOptions,
    table: TableOut,
    folds: Annotated[int, Option(metavar="N", help="Hold the stations' cells out in N groups.")] = 5,
    members: Annotated[int, Option(metavar="N", help="The members of each ensemble.")] = 1000,
) -> Summary:
    """Score held-out stations, beside kriged residuals, a constant spread and the raw field.

    Example: dtc fusion validate forecast.nc --var t2m --stations stations.csv
    """
    from dtc import fusion
    from dtc.fusion.validation.cross_validation import SCORES

    table.claim()
    scores = fusion.validate(settings=fusion.Settings(**vars(model)), folds=folds, members=members, **source.keywords())
    remark = (
        f"{counted(scores.n_readings, 'reading')} in {counted(scores.n_cells, 'cell')}, each held out once. Lower CRPS "
        "is better; coverage should be near 0.9; the rank correlation is of the error map with the errors."
    )
    return table.finish(scores, scores[list(SCORES)], remark)
