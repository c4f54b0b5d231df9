"""Rows of rain maps on one colour scale, with the coast and the storm's track."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from dtc.numerics.sphere import longitude_near
from dtc.numerics.typing import Floats
from dtc.report.elements import DATA, INK, panels
from dtc.report.maps import frame_map, is_mesh, laid_out, tallness

_DEPTHS = np.array([0.1, 0.5, 1, 2, 5, 10, 20, 35, 50, 75, 100, 150, 200, 300, 500, 750, 1000, 1500, 2000])
_COLOURS = colormaps["YlGnBu"].with_extremes(under="white", bad="#e3e6e9")


class RainMap(NamedTuple):
    title: str
    rain: xr.DataArray  # with lon and lat
    track: tuple[Floats, Floats]
    centre: tuple[float, float] | None = None


def rain_maps(maps: list[RainMap], columns: int) -> Figure:
    finite = np.concatenate([[1.0], *(one.rain.values[np.isfinite(one.rain.values)] for one in maps)])
    top = int(np.clip(np.searchsorted(_DEPTHS, np.quantile(finite, 0.999)), 5, len(_DEPTHS) - 1))
    scale = BoundaryNorm(_DEPTHS[max(top - 11, 0) : top + 1], _COLOURS.N, extend="max")
    width, tall = min(9.8 / columns, 4.2), float(np.clip(tallness(maps[0].rain, 0.5), 0.4, 1.4))
    figure, axes = panels(len(maps), columns, width, (width - 0.5) * tall + 0.6)
    for position, (ax, one) in enumerate(zip(axes, maps, strict=True)):
        _draw(ax, one, scale)
        ax.tick_params(labelsize=7, labelleft=position % columns == 0)
    shrink = min(1.0, 3.5 / figure.get_figheight())
    figure.colorbar(
        ScalarMappable(scale, _COLOURS),
        ax=axes,
        label=f"mm (white: under {scale.vmin:g})",
        ticks=scale.boundaries,  # the steps are uneven, so each needs its label
        format="%g",
        fraction=0.025,
        pad=0.02,
        shrink=shrink,
        aspect=25,
    ).ax.tick_params(labelsize=7)
    return figure


def _draw(ax: Axes, one: RainMap, scale: BoundaryNorm) -> None:
    rain, lon, lat = laid_out(one.rain)
    middle = float(np.nanmean(lon))
    if is_mesh(rain):
        ax.pcolormesh(lon, lat, rain.values, cmap=_COLOURS, norm=scale, shading="nearest", rasterized=True)
    else:
        ax.scatter(lon, lat, 45, rain.values, cmap=_COLOURS, norm=scale, edgecolors=INK, linewidths=0.6, zorder=3)
    if rain.ndim == 1 and rain.size <= 8:
        for label, x, y in zip(rain[rain.dims[0]].values, lon, lat, strict=True):
            ax.annotate(str(label)[:16], (x, y), (5, 3), textcoords="offset points", fontsize=7)
    margin = 0.0 if is_mesh(rain) else 1.5
    ax.set(
        title=one.title,
        xlim=(np.nanmin(lon) - margin, np.nanmax(lon) + margin),
        ylim=(np.nanmin(lat) - margin, np.nanmax(lat) + margin),
    )
    frame_map(ax)
    ax.plot(longitude_near(one.track[0], middle), one.track[1], color=DATA, lw=0.9)
    if one.centre:
        ax.plot(longitude_near(np.array(one.centre[0]), middle), one.centre[1], "x", color=DATA, ms=6, mew=1.5)
