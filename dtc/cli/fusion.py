"""The commands of `dtc fusion`."""

from typing import Annotated

from typer import Argument, Option

import dtc
from dtc.cli.commands import Summary, command, group, saved
from dtc.cli.fusion_options import Inputs, ModelOptions
from dtc.cli.options import TARGETS, Catalog, Out, Overwrite, Resolution, Resume, Seed, TableOut, require_room, text
from dtc.messages import sizes_in_words

app = group("Bias correction and error maps for a gridded model, from stations.")


@command(app)
def fit(source: Inputs, out: Out, model: ModelOptions, overwrite: Overwrite = False) -> Summary:
    """Estimate a gridded model's bias and error from stations by MCMC, and list the suspect stations.

    To check mean rain, give --gauges daily.csv with --stations and --average, and optionally --months 12-2. Here
    --running and --stamps describe the grid's rain, not the gauges'.

    Example: dtc fusion fit forecast.nc --var t2m --stations stations.csv --out fit.zarr
    """
    from dtc.cluster.chains import LOOSE_LIMITS, convergence_summary
    from dtc.fusion import summaries
    from dtc.io.results.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite)
    result = dtc.fusion.fit(settings=dtc.fusion.Settings(**vars(model)), **source.keywords())
    facts = {"variant": model.variant} | summaries.counts(result)
    facts |= convergence_summary(result, LOOSE_LIMITS)[1] | summaries.sizes(summaries.fitted_maps(result))
    facts["suspect"] = summaries.suspects(result).index.tolist()
    return saved(output, result, summaries.fit_lines(result), facts)


@command(app)
def predict(
    fit: Annotated[str, Argument(help="The output of `dtc fusion fit`.")],
    out: Out,
    at: Annotated[str | None, text("TARGET", f"{TARGETS} Default: the fitted grid.")] = None,
    resolution: Resolution = None,
    members: Annotated[int | None, text("N", "Also make N posterior predictive draws of a station reading.")] = None,
    seed: Seed = 0,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Map the bias-corrected field, the model's bias and the size of its error.

    Example: dtc fusion predict fit.zarr --at points.csv --members 100 --out errors.csv
    """
    from dtc.fusion import summaries
    from dtc.io.results.outputs import MAPS, Output

    output = Output.at(out, MAPS, overwrite, resume)
    result = dtc.fusion.predict(fit, at, members=members, resolution=resolution, seed=seed, catalog_file=catalog)
    require_room(output, result["value" if members else "truth"])
    output.write(result)
    facts = {"out": output.location.name, "variables": list(result.data_vars), "sizes": dict(result.sizes)}
    lines = [*summaries.maps_lines(result), f"Wrote {output.location.name}, for {sizes_in_words(result.sizes)}."]
    return Summary("\n".join(lines), facts | summaries.sizes(result))


@command(app)
def validate(
    source: Inputs,
    model: ModelOptions,
    table: TableOut,
    folds: Annotated[int, Option(metavar="N", help="The number of folds. Stations in one cell share a fold.")] = 5,
    members: Annotated[int, Option(metavar="N", help="The size of each predictive ensemble.")] = 1000,
) -> Summary:
    """Cross-validate at held-out stations, beside kriged residuals, a constant spread and the raw field.

    Example: dtc fusion validate forecast.nc --var t2m --stations stations.csv
    """
    from dtc.fusion import summaries

    table.claim()
    settings = dtc.fusion.Settings(**vars(model))
    scores = dtc.fusion.validate(settings=settings, folds=folds, members=members, **source.keywords())
    printed, facts = table.finish(scores, summaries.scores_of(scores), summaries.scores_in_words(scores))
    for row, gap_se in zip(facts["rows"], scores["crps_gap_se"].values, strict=True):
        row["crps_gap_se"] = gap_se
    return Summary(printed, facts)
