"""dtc ingest ..."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

from dtc.cli.commands import Summary, command, group
from dtc.cli.options import Catalog, DateOrder, End, Gauges, Out, Overwrite, Resume, Start, Storms, TrackUnits, text
from dtc.messages import counted, listed

if TYPE_CHECKING:
    import xarray as xr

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
def tracks(
    files: Annotated[list[str], Argument(help="IBTrACS, HURDAT2, ATCF b-decks, STORM, CHAZ or plain CSV.")],
    out: Out,
    storm: Storms = None,
    track_units: TrackUnits = None,
    date_order: DateOrder = None,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
) -> Summary:
    """Store storm tracks in m/s, hPa and km.

    Example: dtc ingest tracks hurdat2.txt 'decks/*.dat' --out tracks.zarr
    """
    from dtc.io.outputs import TABLES, Output
    from dtc.io.tracks import open_tracks

    output = Output.at(out, TABLES, overwrite)
    data = open_tracks(files, storms=storm, units=track_units, date_order=date_order, catalog_file=catalog)
    output.write(data)
    return tracks_summary(data, output.location.name)


def tracks_summary(data: "xr.Dataset", name: str) -> Summary:
    times = data.time.values[data.time.notnull().values]
    first, last = (str(moment)[:16] for moment in (times.min(), times.max()))
    missing = {column: len(times) - int(data[column].count()) for column in ("wind", "pressure", "rmax")}
    lines = [f"{counted(data.sizes['storm'], 'storm')}, {counted(len(times), 'position')} from {first} to {last}."]
    if gaps := [f"{column} at {count:,}" for column, count in missing.items() if count]:
        lines.append(f"Missing, and imputed when a model needs it: {', '.join(gaps)}.")
    facts = {"out": name, "n_storms": data.sizes["storm"], "n_fixes": len(times), "start": first, "end": last}
    return Summary("\n".join([*lines, f"Wrote {name}"]), facts | {"missing": missing})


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
