"""dtc ingest ..."""

from typing import Annotated

from typer import Argument

from dtc.cli.commands import Summary, command, group
from dtc.cli.options import Catalog, End, Gauges, Out, Overwrite, Resume, Start, text
from dtc.messages import counted, listed

app = group("Read data once into a chunked store, which later commands open at once.")


@command(app)
def gauges(source: Gauges, out: Out, overwrite: Overwrite = False, resume: Resume = False) -> Summary:
    """Store daily gauges in mm, with their station table.

    Example: dtc ingest gauges 'daily/*.csv' --stations stations.csv --out gauges.zarr
    """
    from dtc.io.calendars import UNDATED, date_numbers, format_date
    from dtc.io.gauges import screened
    from dtc.io.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite, resume)
    data, n_amounts, largest = screened(source.open())
    output.write(data)
    first, last = (None, None) if UNDATED in data.time.attrs else map(format_date, date_numbers(data.time)[[0, -1]])
    n_stations, name = data.sizes["station"], output.location.name
    period = f" from {first} to {last}" if first else ""
    line = f"{counted(n_stations, 'station')}, {counted(n_amounts, 'amount')}{period}; the largest is {largest:g} mm."
    facts = {
        "out": name,
        "n_stations": n_stations,
        "n_amounts": n_amounts,
        "start": first,
        "end": last,
        "largest": largest,
    }
    return Summary(f"{line}\nWrote {name}", facts)


@command(app)
def grid(
    files: Annotated[list[str], Argument(help="CF NetCDF or Zarr; paths, globs, URLs or catalog:NAME.")],
    out: Out,
    variables: Annotated[str | None, text("A,B", "The variables to keep.", "--vars")] = None,
    bbox: Annotated[str | None, text("W,S,E,N", "The region to keep, in degrees.")] = None,
    start: Start = None,
    end: End = None,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Store part of a grid, with its coordinates named lon, lat and time.

    Example: dtc ingest grid dem.nc --vars elev_m --bbox -106,37,-104,41 --out region.zarr
    """
    from dtc.io.grids import open_grid
    from dtc.io.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite, resume)
    data = open_grid(*files, variables=variables, bbox=bbox, start=start, end=end, catalog_file=catalog)
    output.write(data)
    sizes, name = ", ".join(f"{dim} {size}" for dim, size in data.sizes.items()), output.location.name
    facts = {"out": name, "variables": list(data.data_vars), "sizes": dict(data.sizes)}
    return Summary(f"{listed(data.data_vars)} on {sizes}.\nWrote {name}", facts)
