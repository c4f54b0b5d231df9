"""dtc hazard change"""

from typing import Annotated

from typer import Argument

from dtc.cli.analogues_options import ChangeOptions, Fields
from dtc.cli.commands import Summary
from dtc.cli.options import AtGauges, Catalog, Out, Overwrite, text


def change(
    fit: Annotated[str, Argument(help="The output of `dtc analogues fit`.")],
    fields: Fields,
    historical: Annotated[list[str], text("FILE", "The same climate model's historical run: the baseline.")],
    out: Out,
    options: ChangeOptions,
    at: AtGauges = None,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
) -> Summary:
    """Estimate the factors by which return levels change in a climate run, for --change of `levels` and `table`.

    They can be too low for design. Compare them with about 7% for each degree of warming (Clausius-Clapeyron).

    Example: dtc hazard change daily_fit.zarr --fields rcp85.nc --historical historical.nc --years 2081-2100
    --out change.zarr
    """
    from dtc import hazard
    from dtc.hazard.climate_change.summaries import change_lines, typical_factors
    from dtc.io.results.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite)
    result = hazard.change(fit, fields, at, historical=historical, catalog_file=catalog, **vars(options))
    output.write(result)
    lines = [*change_lines(result), f"Wrote {output.location.name}"]
    facts = {key: result.attrs[key] for key in ("future_years", "baseline_years", "novel_share", "heavy_day_factor")}
    rows = typical_factors(result).reset_index().to_dict("records")
    return Summary("\n".join(lines), {"out": output.location.name, "factors": rows} | facts)
