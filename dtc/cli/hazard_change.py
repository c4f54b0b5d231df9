"""dtc hazard change"""

from typing import Annotated

from typer import Argument, Option

from dtc.cli.analogues_options import Fields, Renames
from dtc.cli.commands import Summary
from dtc.cli.options import AtGauges, Catalog, Out, Overwrite, Resolution, Seed, text


def change(
    fit: Annotated[str, Argument(help="The output of `dtc analogues fit`.")],
    fields: Fields,
    historical: Annotated[list[str], text("FILE", "The same climate model's run for the past: the baseline.")],
    out: Out,
    years: Annotated[
        str | None, text("2081-2100", "The years in which the future's seasons end. Default: the last 20.")
    ] = None,
    durations: Annotated[str, Option(metavar="1d,5d", help="Whole days.")] = "1d,2d,3d,5d,10d",
    at: AtGauges = None,
    resolution: Resolution = None,
    members: Annotated[int, Option(metavar="N", help="The simulations of each run; each is made twice.")] = 50,
    variables: Renames = None,
    seed: Seed = 0,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
) -> Summary:
    """The factors by which return levels change in a climate run, for --change of `levels` and `table`.

    Example: dtc hazard change daily_fit.zarr --fields rcp85.nc --historical historical.nc --years 2081-2100
    --out change.zarr
    """
    from dtc import hazard
    from dtc.hazard.climate_change.summaries import LEFT_OUT, basis_in_words, factors_in_words, typical_factors
    from dtc.io.results.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite)
    result = hazard.change(
        fit,
        fields,
        at,
        historical=historical,
        years=years,
        durations=durations,
        members=members,
        variables=variables,
        resolution=resolution,
        seed=seed,
        catalog_file=catalog,
    )
    output.write(result)
    lines = [
        factors_in_words(result).to_string(),
        f"\nMedians over the places, with 95% intervals. {basis_in_words(result)}",
        LEFT_OUT,
        f"Wrote {output.location.name}",
    ]
    facts = {key: result.attrs[key] for key in ("future_years", "baseline_years", "novel_share", "heavy_day_factor")}
    rows = typical_factors(result).reset_index().to_dict("records")
    return Summary("\n".join(lines), {"out": output.location.name, "factors": rows} | facts)
