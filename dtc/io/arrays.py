"""NetCDF files and Zarr stores: recognise them by content, and open them lazily."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from dtc.io.locations import Location
from dtc.io.provenance import require_readable
from dtc.messages import InputError


def engine_of(location: Location) -> str | None:
    """The xarray engine that reads it; None for any other file."""
    if location.is_zarr():
        return "zarr"
    if location.is_local and location.fs.isdir(location.path):
        raise InputError(f"{location.name} is a folder, and no Zarr store. Name its files, as in '{location.name}/*'.")
    head = location.head(4)
    return "h5netcdf" if head == b"\x89HDF" else "scipy" if head.startswith(b"CDF") else None


@contextmanager
def opening(location: Location, engine: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """What to hand to xarray's openers, with a failure to open turned into a message."""
    source: Any = location.url
    options: dict[str, Any] = {"engine": engine, "chunks": {}, "decode_timedelta": False}
    if engine == "zarr":
        source, options["consolidated"] = location.zarr_store(), location.with_suffix("/.zmetadata").exists()
    elif not location.is_local:
        source = location.fs.open(location.path, "rb")
    try:
        yield source, options
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, OverflowError) as error:
        cause = str(error).split("\n")[0][:200]
        raise InputError(f"{location.name} could not be opened ({cause}). Is it whole, and CF?") from error


def open_arrays(location: Location, engine: str, **changes: Any) -> xr.Dataset:
    with opening(location, engine) as (source, options):
        data = xr.open_dataset(source, **options | changes)
    require_readable(data.attrs, location.name)
    return data


def find_variable(data: xr.Dataset, names: tuple[str, ...], **attributes: tuple[str, ...]) -> str | None:
    """The variable with one of these CF attribute values or, failing that, one of these names."""
    variables = {str(name): variable for name, variable in data.variables.items()}
    bounds = {variable.attrs.get("bounds") for variable in variables.values()}
    for attribute, values in attributes.items():
        for name, variable in variables.items():
            if name not in bounds and str(variable.attrs.get(attribute)) in values:
                return name
    by_name = {name.lower(): name for name in variables}
    return next((by_name[name] for name in names if name in by_name), None)
