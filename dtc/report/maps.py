"""Maps of a field on a grid or at points, at true aspect, in colours that suit colour-blind readers."""

from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from dtc.io.places.coast import outlines
from dtc.numerics.sphere import central_longitude, longitude_near
from dtc.numerics.typing import Bools, Floats
from dtc.report.elements import DATA, FAINT, INK, panels

DIVERGING, WETTER = "RdBu_r", "BrBG"  # a field in these colours is drawn with white at zero
_MOST_CELLS_A_SIDE, _FEW_CELLS = 600, 1000
_LINED = (("#ffffff99", 1.3), ("#444444", 0.5))  # a dark line on a light one shows on any colour
_OUTLIER_SHARE = 0.003
_AROUND_DOTS = 0.5  # degrees


def thinned(data: xr.Dataset) -> xr.Dataset:
    """Load the data, skipping cells beyond the number that a picture can show."""
    dims = {*data.lon.dims, *data.lat.dims}
    most = _MOST_CELLS_A_SIDE if len(dims) == 2 else 20_000
    return data.isel({dim: slice(None, None, -(-data.sizes[dim] // most)) for dim in dims}).compute()


def is_mesh(field: xr.DataArray) -> bool:
    """Say whether a field is drawn as cells rather than as dots."""
    return field.ndim == 2 and min(field.shape) > 1 and bool(field.lon.notnull().all() and field.lat.notnull().all())


def laid_out(field: xr.DataArray) -> tuple[xr.DataArray, Floats, Floats]:
    """Order a field from west to east, unbroken at the date line, and return it with each value's lon and lat."""
    lon = longitude_near(field.lon.values, central_longitude(field.lon.values))
    field = field.assign_coords(lon=field.lon.variable.copy(data=lon))
    field = field.sortby("lon") if "lon" in field.dims else field
    lon, lat = (axis.transpose(*field.dims).values for axis in xr.broadcast(field.lon, field.lat))
    return field, lon, lat


def tallness(field: xr.DataArray, margin: float) -> float:
    """Return the height over the width of a field's map, with a margin in degrees."""
    _, lon, lat = laid_out(field)
    width, height = (np.nanmax(axis) - np.nanmin(axis) + 2 * margin for axis in (lon, lat))
    return float(_stretch(float(np.nanmean(lat))) * height / width)


def map_row(
    fields: dict[str, tuple[xr.DataArray, str]],
    gauges: pd.DataFrame | None = None,
    hatched: xr.DataArray | None = None,
    alike: Collection[str] = (),
) -> Figure:
    """Draw maps side by side. `fields` gives each title's field and colour map; those in `alike` share a scale."""
    first = next(iter(fields.values()))[0]
    margin = 0.0 if is_mesh(first) else _AROUND_DOTS
    tall = float(np.clip(tallness(first, margin + 1e-3), 0.35, 2.2))
    columns = min(len(fields), 5) if tall > 1.3 or len(fields) == 3 else 2
    size = min(10.4 / columns, 4.8)
    figure, axes = panels(len(fields), columns, size, min((size - 1.0) * tall, 5.6) + 0.7)
    shared = [fields[title][0] for title in alike]
    for ax, (title, (field, colours)) in zip(axes, fields.items(), strict=True):
        scale, beyond = _scale(shared if title in alike else [field], colours)
        marked = field.assign_coords(hatched=(field.dims, np.zeros(field.shape) if hatched is None else hatched.values))
        mappable = _draw(ax, marked, {"cmap": colours, "norm": scale}, gauges)
        figure.colorbar(mappable, cax=ax.inset_axes((1.04, 0.0, 0.05, 1.0)), extend=beyond)
        ax.set_title(title)
        frame_map(ax, margin)
    return figure


def frame_map(ax: Axes, margin: float = 0.0) -> None:
    """Widen the axes' limits by this many degrees, and give them their true aspect, coasts and labels."""
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    west, east, south, north = west - margin, east + margin, south - margin, north + margin
    ax.set(aspect=_stretch((south + north) / 2), xlim=(west, east), ylim=(south, north))
    coasts = [
        ring + np.array([turn, 0])
        for ring, (low, high) in zip(outlines(), _coast_bounds(), strict=True)
        for turn in (-360, 0, 360)
        if low[0] + turn < east and high[0] + turn > west and low[1] < north and high[1] > south
    ]
    for colour, width in _LINED:
        ax.add_collection(LineCollection(coasts, colors=colour, linewidths=width), autolim=False)
    ax.spines[:].set(visible=True, color=FAINT)
    ax.xaxis.set_major_locator(MultipleLocator(90) if east - west > 200 else MaxNLocator(3, steps=[1, 2, 5]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(x, "WE")))
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "SN")))


def position_in_words(place: xr.Dataset | xr.DataArray) -> str:
    return f"{_degrees(round(place.lat.item(), 2), 'SN')} {_degrees(round(place.lon.item(), 2), 'WE')}"


def marks_in_words(marked: xr.DataArray) -> str:
    """Say how `map_row` marks these places."""
    return "hatched" if is_mesh(marked) else "ringed in orange"


def gauges_in_words(gauges: pd.DataFrame | None, field: xr.DataArray) -> str:
    if gauges is None:
        return " Add the fit to the report to see its stations."
    return f" {'White dots' if is_mesh(field) else 'Crosses'} are the stations."


@cache
def _coast_bounds() -> list[tuple[list[float], list[float]]]:
    return [(ring.min(0).tolist(), ring.max(0).tolist()) for ring in outlines()]


def _stretch(lat: float) -> float:
    return 1 / max(np.cos(np.radians(lat)), 0.1)


def _scale(fields: list[xr.DataArray], colours: str) -> tuple[Normalize, str]:
    """Return the colour range, and which of its ends some values exceed. A few outliers must not wash out a map."""
    values = np.concatenate([field.values[np.isfinite(field.values)] for field in fields])
    if not values.any():
        return Normalize(-1.0 if colours in (DIVERGING, WETTER) else 0.0, 1.0), "neither"
    least, low, high, most = np.quantile(values, [0, _OUTLIER_SHARE, 1 - _OUTLIER_SHARE, 1])
    if len(values) <= _FEW_CELLS or not 0 < high - low < 0.8 * (most - least):
        low, high = least, most
    if colours in (DIVERGING, WETTER):
        low, high = -max(-low, high), max(-low, high)
    return Normalize(low, high), (("neither", "max"), ("min", "both"))[int(least < low)][int(most > high)]


def _degrees(value: float, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    side = sides[int(value > 0)] if 0 < abs(value) < 180 else ""
    return f"{abs(value):g}\N{DEGREE SIGN}{side}"


def _draw(ax: Axes, field: xr.DataArray, colouring: dict[str, Any], gauges: pd.DataFrame | None) -> Any:
    field, lon, lat = laid_out(field)
    marked = field.hatched.values > 0
    mappable: Any
    if is_mesh(field):
        mappable = ax.pcolormesh(lon, lat, field.values, shading="nearest", rasterized=True, **colouring)
        if marked.any():
            _hatch(ax, lon, lat, marked)
        ax.set(xlim=ax.dataLim.intervalx, ylim=ax.dataLim.intervaly)
        style: dict[str, Any] = {"facecolors": "white", "edgecolors": INK}
    else:
        edges = np.where(marked.ravel(), DATA, INK).tolist()
        mappable = ax.scatter(lon, lat, 45, field.values, edgecolors=edges, linewidths=0.9, zorder=3, **colouring)
        style = {"marker": "+", "c": INK}
    if gauges is not None:
        crowding = max(len(gauges) / 100, 1.0)
        style |= {"s": 12 / crowding, "linewidths": 0.7 / crowding**0.5}
        ax.scatter(longitude_near(gauges.lon.to_numpy(), float(np.nanmean(lon))), gauges.lat, **style)
    return mappable


def _hatch(ax: Axes, lon: Floats, lat: Floats, marked: Bools) -> None:
    marks: Any
    for colour, width in _LINED:
        if marked.size <= _FEW_CELLS:  # a contour would cut across them
            marks = ax.pcolor(lon, lat, np.ma.masked_equal(marked * 1.0, 0), shading="nearest")
            marks.set(facecolor="none", hatch="///")
        else:
            marks = ax.contourf(lon, lat, marked * 1.0, [0.5, 1.5], colors="none", hatches=["///"])
        marks.set(edgecolor=colour, linewidth=0, hatch_linewidth=width)
