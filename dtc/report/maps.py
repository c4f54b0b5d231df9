"""Maps of a field on a grid or at points, at true aspect, in colours that every reader can order."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from dtc.io.coast import outlines
from dtc.numerics.sphere import central_longitude, longitude_near
from dtc.report.blocks import DATA, INK, panels

DIVERGING, WETTER = "RdBu_r", "BrBG"  # a field in these colours is drawn with white at zero
_MOST_CELLS_A_SIDE, _FEW_CELLS = 600, 1000


def thinned(data: xr.Dataset) -> xr.Dataset:
    """In memory, with no more cells than a picture can show."""
    dims = {*data.lon.dims, *data.lat.dims}
    most = _MOST_CELLS_A_SIDE if len(dims) == 2 else 20_000
    return data.isel({dim: slice(None, None, -(-data.sizes[dim] // most)) for dim in dims}).compute()


def is_mesh(field: xr.DataArray) -> bool:
    """Whether it is drawn as cells; if not, as dots."""
    return field.ndim == 2 and min(field.shape) > 1 and bool(field.lon.notnull().all() and field.lat.notnull().all())


def map_row(
    fields: dict[str, tuple[xr.DataArray, str]],
    gauges: pd.DataFrame | None,
    hatched: xr.DataArray | None = None,
    coast: bool = False,
    alike: bool = False,
) -> Figure:
    """Side by side, by title: each field with the name of its colour map. `alike` puts all on one scale."""
    first = next(iter(fields.values()))[0]
    centre = central_longitude(first.lon.values)
    stretch = 1 / max(np.cos(np.radians(float(first.lat.mean()))), 0.1)
    width, height = (
        np.nanmax(axis) - np.nanmin(axis) for axis in (longitude_near(first.lon.values, centre), first.lat.values)
    )
    tall = float(np.clip(stretch * (height + 1e-3) / (width + 1e-3), 0.35, 2.2))
    columns = len(fields) if tall > 1.3 else 2
    size = min(10.4 / columns, 4.8)
    figure, axes = panels(len(fields), columns, size, min((size - 1.0) * tall, 5.6) + 0.7)
    for ax, (title, (field, colours)) in zip(axes, fields.items(), strict=True):
        mappable = _draw(ax, field, colours, centre, gauges, hatched)
        if alike:
            mappable.set_clim(0, max(float(other.max()) for other, _ in fields.values()))
        elif colours in (DIVERGING, WETTER):
            mappable.set_clim(np.array([-1, 1]) * (float(abs(field).max()) or 1.0))
        ax.set(title=title, aspect=stretch)
        if coast:
            draw_coast(ax, margin=0.0 if is_mesh(field) else 1.0)
        label_degrees(ax)
    return figure


def draw_coast(ax: Axes, margin: float = 0.0) -> None:
    """Within the axes' limits, widened by this many degrees."""
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    west, east, south, north = west - margin, east + margin, south - margin, north + margin
    ax.set(adjustable="box", xlim=(west, east), ylim=(south, north))
    shifted = (ring + np.array([turn, 0]) for ring in outlines() for turn in (-360, 0, 360))
    coasts = [ring for ring in shifted if (ring.max(0) > (west, south)).all() and (ring.min(0) < (east, north)).all()]
    ax.add_collection(LineCollection(coasts, colors=INK, linewidths=0.45, alpha=0.7), autolim=False)


def label_degrees(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MultipleLocator(90) if np.ptp(ax.get_xlim()) > 200 else MaxNLocator(3, steps=[1, 2, 5]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(x, "WE")))
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "SN")))


def _degrees(value: float, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}\N{DEGREE SIGN}{sides[int(value > 0)] * int(0 < abs(value) < 180)}"


def _draw(
    ax: Axes,
    field: xr.DataArray,
    colours: str,
    centre: float,
    gauges: pd.DataFrame | None,
    hatched: xr.DataArray | None,
) -> Any:
    field = field.assign_coords(lon=field.lon.copy(data=longitude_near(field.lon.values, centre)).variable)
    field = field.assign_coords(
        hatched=(field.dims, np.zeros(field.shape) if hatched is None else hatched.values * 1.0)
    )
    if "lon" in field.dims:
        field = field.sortby("lon")
    lon, lat = (axis.transpose(*field.dims).values for axis in xr.broadcast(field.lon, field.lat))
    is_grid = is_mesh(field)
    mappable: Any
    if is_grid:
        mappable = ax.pcolormesh(lon, lat, field.values, cmap=colours, shading="nearest", rasterized=True)
        if field.hatched.any():
            marks: Any
            if field.size <= _FEW_CELLS:  # a contour would cut across them
                marks = ax.pcolor(lon, lat, np.ma.masked_equal(field.hatched.values, 0), shading="nearest")
                marks.set(facecolor="none", hatch="///")
            else:
                marks = ax.contourf(lon, lat, field.hatched.values, [0.5, 1.5], colors="none", hatches=["///"])
            marks.set(edgecolor="#555555", linewidth=0, hatch_linewidth=0.5)
        ax.set(xlim=ax.dataLim.intervalx, ylim=ax.dataLim.intervaly)
    if gauges is not None:
        style: dict[str, Any] = (
            {"s": 12, "facecolors": "white", "edgecolors": INK} if is_grid else {"s": 10, "marker": "+", "c": INK}
        )
        crowding = max(len(gauges) / 100, 1.0)
        style |= {"s": style["s"] / crowding, "linewidths": 0.7 / crowding**0.5}
        ax.scatter(longitude_near(gauges.lon.to_numpy(), centre), gauges.lat, **style)
    if not is_grid:
        edges = np.where(field.hatched.values.ravel() > 0, DATA, INK).tolist()
        mappable = ax.scatter(lon, lat, c=field.values, cmap=colours, s=45, edgecolors=edges, linewidths=0.7)
        ax.set_adjustable("datalim")
    ax.figure.colorbar(mappable, cax=ax.inset_axes((1.04, 0.0, 0.05, 1.0)))
    return mappable
