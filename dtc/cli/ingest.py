"""dtc ingest ..."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dtc.cli.commands import Summary, command, group
from dtc.cli.options import Catalog, DateOrder, End, Gauges, Out, Overwrite, Resume, Start, Storms, TrackUnits, text
from dtc.messages import counted, listed, recording

if TYPE_CHECKING:
    import xarray as xr

app = group("Read data once into a chunked store, which later commands open at once.")


@command(app)
def gauges(
    source: Gauges,
    out: Out,
    daily: Annotated[bool, Option("--daily", help="Sum hourly or other finer records to days.")] = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Store gauges in mm, with their station table, and say what was read and set aside.

    Example: dtc ingest gauges daily/ --stations stations.csv --out gauges.zarr
    """
    import xarray as xr

    from dtc.io.cf.accumulation import DAY, stamps_of, step_of
    from dtc.io.cf.calendars import UNDATED, date_numbers, format_date
    from dtc.io.gauges.plausibility import checked
    from dtc.io.gauges.reader import screened
    from dtc.io.results.outputs import ARRAYS, Output, open_result

    output = Output.at(out, ARRAYS, overwrite, resume)
    with recording() as said:
        output.write(data := screened(source.open(daily)))
    stored = open_result(out)
    assert isinstance(stored, xr.Dataset)
    totals, step, name = checked(stored), step_of(data.time), output.location.name
    first, last = (None, None) if UNDATED in data.time.attrs else map(format_date, date_numbers(data.time[[0, -1]]))
    placed = int((data.lon + data.lat).count()) if {"lon", "lat"} <= set(data.coords) else 0
    count, period = data.sizes["station"], f" from {first} to {last}" * bool(first)
    steps = "daily amount" if step == DAY else f"{step}-minute amount"
    largest = f"the largest is {totals.largest:g} mm, {totals.where}"
    lines = [f"{counted(count, 'station')}, {counted(totals.amounts, steps)}{period}; {largest}."]
    if step < DAY:
        lines.append(
            f"A time marks the {stamps_of(data.time)} of its step. Models sum the steps to days, as --daily does."
        )
    if lacking := [
        f"{words}: {number:,}"
        for words, number in (("coordinates", count - placed), ("any amount", totals.empty))
        if number
    ]:
        lines.append(f"Stations without {'; without '.join(lacking)}.")
    facts = {"out": name, "n_stations": count, "n_amounts": totals.amounts, "start": first, "end": last}
    facts |= {"largest": totals.largest, "step_minutes": step, "n_placed": placed}
    facts["notes"] = [message for is_warning, message in said.messages if not is_warning]
    return Summary("\n".join([*lines, f"Wrote {name}"]), facts)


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
    from dtc.io.results.outputs import TABLES, Output
    from dtc.io.tracks.reader import open_tracks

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
    files: Annotated[list[str], Argument(help="NetCDF, Zarr or GRIB; paths, folders, globs, URLs or catalog:NAME.")],
    out: Out,
    variables: Annotated[str | None, text("A,B", "The variables to keep.", "--vars")] = None,
    bbox: Annotated[str | None, text("W,S,E,N", "The region to keep, in degrees.")] = None,
    levels: Annotated[str | None, text("500,850", "The pressure levels to keep, in hPa.")] = None,
    start: Start = None,
    end: End = None,
    catalog: Catalog = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> Summary:
    """Store part of a grid, with its coordinates named lon, lat and time.

    Example: dtc ingest grid dem.nc --vars elev_m --bbox -106,37,-104,41 --out region.zarr
    """
    from dtc.io.grids.reader import open_grid
    from dtc.io.results.outputs import ARRAYS, Output

    output = Output.at(out, ARRAYS, overwrite, resume)
    data = open_grid(*files, variables=variables, bbox=bbox, start=start, end=end, catalog_file=catalog, levels=levels)
    output.write(data)
    sizes, name = ", ".join(f"{dim} {size}" for dim, size in data.sizes.items()), output.location.name
    facts = {"out": name, "variables": list(data.data_vars), "sizes": dict(data.sizes)}
    return Summary(f"{listed(data.data_vars)} on {sizes}.\nWrote {name}", facts)
