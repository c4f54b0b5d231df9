"""Gauge records in NetCDF, Zarr or xarray: CF time series, or the cells of a gridded data set."""

import numpy as np
import xarray as xr

from dtc.io import units
from dtc.io.arrays import find_variable
from dtc.io.calendars import has_dates, require_daily
from dtc.io.gauge_tables import RAIN_NAMES, GaugeOptions
from dtc.io.grids import with_standard_names
from dtc.io.points import STATION_NAMES
from dtc.io.provenance import KIND
from dtc.messages import InputError, counted, listed, note

CELL_SIZES = ("cell_width", "cell_height")
RAIN_STANDARD_NAMES = (
    "precipitation_amount",
    "precipitation_flux",
    "lwe_thickness_of_precipitation_amount",
    "lwe_precipitation_rate",
    "thickness_of_rainfall_amount",
    "rainfall_amount",
)


def as_text(values: np.ndarray) -> np.ndarray:
    def text(value: object) -> str:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    return np.array([text(value) for value in values.tolist()], object)


def _cells_as_stations(rain: xr.DataArray, name: str) -> xr.Dataset:
    """The cells that have data, named by their place. Those of a regular grid keep their size."""
    space = tuple(dict.fromkeys((*rain.lat.dims, *rain.lon.dims)))
    rain = rain.squeeze([dim for dim in rain.dims if dim not in ("time", *space) and rain.sizes[dim] == 1], drop=True)
    if len(space) != 2 or set(rain.dims) != {"time", *space}:
        return rain.to_dataset()
    rain = rain.transpose("time", *space)
    lon, lat = (
        rain[axis].variable.to_base_variable().set_dims(dict(rain[0].sizes)).values.astype(float).ravel()
        for axis in ("lon", "lat")
    )
    kept = np.flatnonzero(rain.notnull().any("time").values.ravel() & np.isfinite(lon + lat))
    if not len(kept):
        raise InputError(f"{name}: every cell of {rain.name} is missing. Give a grid with data.")
    note(f"{name}: took the {counted(len(kept), 'cell')} with data as gauges.")
    coords = {
        "time": rain.time.variable,
        "station": np.array([f"{y:.4f}_{x:.4f}" for x, y in zip(lon[kept], lat[kept], strict=True)], object),
        "lon": ("station", lon[kept], rain.lon.attrs),
        "lat": ("station", lat[kept], rain.lat.attrs),
    }
    if rain.lon.ndim == rain.lat.ndim == 1 and min(rain.shape[1:]) > 1:
        for size, axis in zip(CELL_SIZES, (rain.lon, rain.lat), strict=True):
            degrees = np.median(np.abs(np.diff(axis.values.astype(float))))
            coords[size] = ("station", np.full(len(kept), degrees), {"units": "degree"})
    values = (rain.chunk(dict.fromkeys(space, -1)) if rain.chunks else rain).data.reshape(len(rain), -1)[:, kept]
    return xr.Dataset({rain.name: (("time", "station"), values, rain.attrs)}, coords)


def read_gauge_arrays(data: xr.Dataset, name: str, options: GaugeOptions) -> xr.DataArray:
    """precip(station, time) in mm, with all that is known of each station as coordinates."""
    if data.attrs.get(KIND, "gauges") not in ("gauges", "grid"):
        raise InputError(f"{name} holds {data.attrs[KIND]}, but this command starts from gauges. Give those.")
    data = with_standard_names(data, name)
    variable = options.variable or find_variable(data, RAIN_NAMES, standard_name=RAIN_STANDARD_NAMES)
    if variable not in data.data_vars:
        raise InputError(f"{name}: name the rain with --var, from among {listed(data.data_vars)}.")
    if data[variable].ndim > 2 and {"lon", "lat"} <= set(data.coords):
        data = _cells_as_stations(data[variable], name)
    rain = data[variable]
    if "time" not in rain.dims or not rain.sizes["time"] or not has_dates(rain.time) or rain.ndim > 2:
        raise InputError(
            f"{name}: {variable} lies along ({listed(rain.dims)}). Gauges need a dimension of stations and one of "
            "CF times, with units such as 'days since 1950-01-01'."
        )
    factor = units.millimetres_per_unit(rain.attrs.get("units"), options.units, f"{name}: {variable}")
    if factor != 1:
        note(f"{name}: {variable} is converted to mm a day from {options.units or rain.attrs['units']}.")
    if rain.ndim == 1:
        scalars = [key for key, value in data.variables.items() if value.ndim == 0]
        data = data.reset_coords(set(scalars) & set(data.coords))[[variable, *scalars]].expand_dims("only")
    (along,) = set(data[variable].dims) - {"time"}

    facts = {str(key): value for key, value in data.variables.items() if value.dims == (along,)}
    label = find_variable(
        data, (*STATION_NAMES, str(along).lower(), "station_name", "name"), cf_role=("timeseries_id",)
    )
    identifiers = as_text(facts.pop(label).values if label in facts else np.arange(1, data.sizes[along] + 1))
    distinct, counts = np.unique(identifiers, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{name}: more than one station is called {listed(distinct[counts > 1])}. Rename them.")
    coords = {
        key: ("station", as_text(value.values) if value.dtype.kind in "OSUT" else value.values, value.attrs)
        for key, value in facts.items()
        if key != "station"
    }
    values = data[variable].transpose(along, "time").data.astype(float) * factor
    precip = xr.DataArray(values, {"station": identifiers, "time": data.time.variable, **coords}, ("station", "time"))
    if not precip.indexes["time"].is_monotonic_increasing:
        precip = precip.sortby("time")
    require_daily(precip.time, name)
    return precip.assign_coords(time=("time", precip.indexes["time"].floor("D"), precip.time.attrs))
