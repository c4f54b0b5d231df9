"""Where rain is simulated: the gauges, then the target's own places, then the cells that cover the basins."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import shapely
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from dtc.io.gauges.netcdf import CELL_SIZES
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.basins import Basins
from dtc.io.places.targets import TargetInput, flat, open_target, target_sizes
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import arc_km, cartesian_km, longitude_near
from dtc.numerics.typing import Floats, Ints

MOST_PLACES = 250_000
_SAME_KM = 0.02
_CELLS_IN_A_TYPICAL_BASIN, _LEAST_CELLS, _MOST_CELLS = 12, 300, 2500
_LEAST_REACH_KM = 25.0
# The reach grows with the gauges' spacing, so a sparse network needs limits that do not. These are rules of thumb.
_FAR_PLACE_KM, _FAR_BASIN_KM = 100.0, 75.0


@dataclass(frozen=True)
class Places:
    points: Floats  # Cartesian, with the gauges first
    rows: Ints  # of each of the target's places, or -1 for one with no coordinates
    shares: sparse.csr_array  # (basin, place): each row sums to one
    gauge_km: Floats  # from each place to the nearest gauge
    reach_km: float  # beyond which a place is extrapolated

    def outputs(self, rain: Floats) -> Floats:
        """Turn rain (place, day) into (day, output): the target's places, then the basins' mean depths."""
        own = np.where(self.rows[:, None] < 0, np.float32(np.nan), rain[self.rows])
        return np.vstack([own, self.shares @ rain]).T

    @property
    def width(self) -> int:
        return len(self.rows) + self.shares.shape[0]

    def extrapolated(self, target: xr.Dataset) -> xr.Variable:
        """Return the result's flag on the target: 1 where a place is far from every gauge."""
        dims, far = target_dims(target), (self.gauge_km > self.reach_km)[self.rows] & (self.rows >= 0)
        flags = far.reshape([target.sizes[dim] for dim in dims]).astype(np.int8)
        return xr.Variable(dims, flags, {"long_name": f"over {self.reach_km:,.0f} km from any gauge"})


def target_of(
    gauges: xr.DataArray, at: TargetInput | None, step: float | None, catalog: PathLike | None, taken: Collection[str]
) -> xr.Dataset:
    """Open the target `at`, which defaults to the fitted gauges. Its dimensions may not have names in `taken`."""
    target = gauges.coords.to_dataset().drop_dims("time") if at is None else open_target(at, step, catalog)
    if clash := set(target_dims(target)) & set(taken):
        raise InputError(f"The target's lon and lat lie along {listed(clash)}. Rename that dimension.")
    return target


def places_of(
    gauges: xr.DataArray, target: xr.Dataset | None, basins: Basins | None, resolution: float | None = None
) -> Places:
    known = cartesian_km(gauges.lon.values, gauges.lat.values)
    wanted, areas = known[:0], sparse.csr_array((0, 0))
    if target is not None:
        _check_count(int(np.prod(list(target_sizes(target).values()))))
        wanted = cartesian_km(flat(target, "lon"), flat(target, "lat"))
    own = len(wanted)
    if basins is not None:
        lon, lat, areas = _cover(basins, gauges, target, resolution)
        cells = np.unique(areas.indices)
        wanted = np.vstack([wanted, cartesian_km(lon[cells % len(lon)], lat[cells // len(lon)])])
        areas = areas[:, cells]
        _check_count(len(wanted))

    placed, tree = np.isfinite(wanted).all(1), KDTree(known)
    distances, found = tree.query(wanted[placed])
    new = distances > _SAME_KM
    extra, which = np.unique(wanted[placed][new].round(4), axis=0, return_inverse=True)
    found[new] = len(known) + which
    rows = np.full(len(wanted), -1)
    rows[placed] = found
    if target is not None and target_dims(target) == ("station",):  # gauges that share a place keep their own records
        named = gauges.indexes["station"].get_indexer(target.station.values)
        same = (named >= 0) & (np.linalg.norm(wanted[:own] - known[named], axis=1) <= _SAME_KM)
        rows[:own][same] = named[same]
    points, pairs = np.vstack([known, extra]), areas.tocoo()
    shares = (pairs.data / areas.sum(1)[pairs.row]).astype(np.float32)
    shares = sparse.csr_array((shares, (pairs.row, rows[own:][pairs.col])), (areas.shape[0], len(points)))
    spacing = float(np.quantile(tree.query(known, [2])[0], 0.9)) if len(known) > 1 else 0.0
    return Places(points, rows[:own], shares, arc_km(tree.query(points)[0]), max(1.5 * spacing, _LEAST_REACH_KM))


def _check_count(count: int) -> None:
    if count > MOST_PLACES:
        raise InputError(
            f"{count:,} places are too many: each day is simulated at all places at once, up to {MOST_PLACES:,}. "
            "Raise --resolution, or take a smaller area."
        )


def _cover(
    basins: Basins, gauges: xr.DataArray, target: xr.Dataset | None, resolution: float | None
) -> tuple[Floats, Floats, sparse.csr_array]:
    """Return a grid that covers the basins, and their areas in its cells.

    The grid is the target if that covers them, or else the fitted grid, or else a new one.
    """
    if target is not None and target_dims(target) == ("lat", "lon") and min(target.lon.size, target.lat.size) > 1:
        areas = basins.overlaps(target.lon.values, target.lat.values)
        if (areas.sum(1) > 0.999 * basins.area_km2).all():
            return target.lon.values, target.lat.values, areas
        note("The target does not cover every basin, so the basins get cells of their own.")
    west, south, east, north = basins.bounds
    if resolution is None and set(CELL_SIZES) <= set(gauges.coords):
        steps = [float(gauges[size].median()) for size in CELL_SIZES]
        anchors = [float(longitude_near(gauges.lon.values[0], west)), float(gauges.lat[0])]
    else:
        degrees = np.array([shape.area for shape in basins.shapes])
        whole = min(degrees.sum(), (east - west) * (north - south))
        size = np.clip(np.median(degrees) / _CELLS_IN_A_TYPICAL_BASIN, whole / _MOST_CELLS, whole / _LEAST_CELLS) ** 0.5
        steps, anchors = [resolution or float(f"{size:.2g}")] * 2, [0.0, 0.0]
    _check_count(int(sum(shape.area for shape in basins.shapes) / steps[0] / steps[1] / 2))
    lon, lat = (
        anchor + step * np.arange(np.floor((low - anchor) / step), np.ceil((high - anchor) / step) + 1)
        for anchor, step, low, high in zip(anchors, steps, (west, south), (east, north), strict=True)
    )
    areas = basins.overlaps(lon, lat)
    note(f"The basins lie in {counted(len(np.unique(areas.indices)), 'cell')} of {steps[0]:g} degrees.")
    return lon, lat, areas


def warn_of_reach(places: Places, basins: Basins | None, gauges: xr.DataArray) -> None:
    """Warn of places and basins that lie outside the network of gauges, or in its wide gaps."""
    far = places.gauge_km > places.reach_km
    where = f"over {places.reach_km:,.0f} km from any gauge, where the rain is extrapolated"
    if count := int(far[places.rows[places.rows >= 0]].sum()):
        warn(f"{count:,} of {counted(len(places.rows), 'place')} lie {where}. `extrapolated` marks them.")
    beyond = places.shares @ far > 0.25
    if basins is not None and beyond.any():
        warn(f"Much of {listed(np.array(basins.names)[beyond])} lies {where}.")
    if not set(CELL_SIZES) <= set(gauges.coords):  # a gridded analysis has no gaps between its cells
        _warn_of_gaps(places, basins, gauges)


def _warn_of_gaps(places: Places, basins: Basins | None, gauges: xr.DataArray) -> None:
    remedy = (
        "Rain there is interpolated from distant gauges without regard to terrain, so its depth can be far too high "
        "or too low. Fit more gauges, or a gridded analysis."
    )
    distances = places.gauge_km[places.rows[places.rows >= 0]]
    if ((distances > _FAR_PLACE_KM) & (distances <= places.reach_km)).any():
        count = int((distances > _FAR_PLACE_KM).sum())
        warn(
            f"Places over {_FAR_PLACE_KM:.0f} km from any gauge: {count:,} of {len(places.rows):,}, the farthest at "
            f"{distances.max():,.0f} km. {remedy}"
        )
    mean_km = places.shares @ places.gauge_km
    thin = np.flatnonzero(mean_km > _FAR_BASIN_KM)
    if basins is None or not thin.size:
        return
    areas = basins.area_km2
    largest = thin[np.argmax(areas[thin])]
    shape = basins.shapes[largest]
    lon = longitude_near(gauges.lon.values, shape.centroid.x)
    inside = int(shapely.intersects_xy(shape, lon, gauges.lat.values).sum())
    others = f" The mean distance is over {_FAR_BASIN_KM:.0f} km in {counted(len(thin) - 1, 'other basin')} too."
    warn(
        f"The basin {basins.names[largest]} holds {counted(inside, 'gauge')} in {areas[largest]:,.0f} km2, and on "
        f"average lies {mean_km[largest]:,.0f} km from any gauge.{others if len(thin) > 1 else ''} {remedy}"
    )
