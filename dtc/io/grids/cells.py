"""The cells of a regular or curvilinear grid, and the part of it that lies round a storm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dtc.messages import InputError
from dtc.numerics.sphere import EARTH_RADIUS_KM, arc_km, cartesian_km, distance_km, longitude_near
from dtc.numerics.typing import Floats, Ints

_OUTLINE_CELLS_A_SIDE = 400


@dataclass(frozen=True)
class Window:
    """A part of a grid: its rows, and its runs of columns, which are two if it spans a global grid's seam."""

    rows: slice
    columns: tuple[slice, ...]

    def cut(self, values: xr.Variable | np.ndarray) -> np.ndarray:
        """Read only this part of the last two axes. It runs on workers, so it computes without starting tasks."""
        parts = [values[..., self.rows, columns] for columns in self.columns]
        loaded = [part.compute(scheduler="sync").values if isinstance(part, xr.Variable) else part for part in parts]
        return np.concatenate(loaded, axis=-1)


@dataclass(frozen=True)
class Mesh:
    """A grid's coordinates, which broadcast to (row, column). In a regular grid, each has one axis of length 1."""

    lon: Floats
    lat: Floats

    @classmethod
    def of(cls, lon: xr.Variable, lat: xr.Variable, dims: tuple[str, str], name: str) -> "Mesh":
        lon_values, lat_values = (
            np.asarray(axis.to_base_variable().set_dims(dims).transpose(*dims).compute(scheduler="sync"), float)
            for axis in (lon, lat)
        )
        mesh = cls(lon_values, lat_values)
        if min(mesh.shape) < 2 or not (np.isfinite(lon_values).all() and np.isfinite(lat_values).all()):
            raise InputError(f"{name}: the grid needs two or more rows and columns, each cell with a lon and a lat.")
        return mesh

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.lon.shape, self.lat.shape)

    def same_as(self, other: "Mesh") -> bool:
        pairs = (self.lon, other.lon), (self.lat, other.lat)
        return all(mine.shape == theirs.shape and np.allclose(mine, theirs, 0, 1e-4) for mine, theirs in pairs)

    def cells(self, window: Window | None = None) -> tuple[Floats, Floats]:
        lon, lat = np.broadcast_arrays(self.lon, self.lat)
        return (lon, lat) if window is None else (window.cut(lon), window.cut(lat))

    @cached_property
    def spacing_km(self) -> float:
        """The longer side of a typical cell."""
        lon, lat = self.cells()
        rows, columns = np.ix_(*(np.linspace(0, size - 2, 9).astype(int) for size in self.shape))
        here = lon[rows, columns], lat[rows, columns]
        beside = (rows + 1, columns), (rows, columns + 1)
        return max(float(np.median(distance_km(*here, lon[at], lat[at]))) for at in beside)

    @cached_property
    def _outline(self) -> tuple[KDTree, float]:
        stride = -(-max(self.shape) // _OUTLINE_CELLS_A_SIDE)
        lon, lat = (axis[::stride, ::stride].ravel() for axis in self.cells())
        return KDTree(cartesian_km(lon, lat), balanced_tree=False, compact_nodes=False), stride * self.spacing_km

    def km_outside(self, lon: Floats, lat: Floats) -> Floats:
        """Return roughly how far each place lies outside the grid, or 0 if it is inside."""
        tree, spacing = self._outline
        return np.maximum(arc_km(tree.query(cartesian_km(lon, lat))[0]) - spacing, 0.0)

    def window(self, lon: Floats, lat: Floats, reach_km: float, finest_km: float = 0.0) -> Window | None:
        """Return the box of cells within reach of these places, thinned to about `finest_km`; None if it is empty."""
        margin = np.degrees((reach_km + self.spacing_km) / EARTH_RADIUS_KM)
        offsets = longitude_near(lon - lon[0])
        middle, half = lon[0] + (offsets.min() + offsets.max()) / 2, np.ptp(offsets) / 2
        half += margin / np.cos(np.radians(min(np.abs(lat).max() + margin, 89.0)))
        near_lon = np.abs(longitude_near(self.lon - middle)) <= half
        near_lat = (self.lat >= lat.min() - margin) & (self.lat <= lat.max() + margin)
        if near_lon.shape == near_lat.shape:
            rows, columns = (near_lon & near_lat).any(1), (near_lon & near_lat).any(0)
        else:
            rows, columns = near_lat.ravel(), near_lon.ravel()
        stride = max(1, round(finest_km / self.spacing_km))
        kept_rows, kept_columns = (np.flatnonzero(near[::stride]) * stride for near in (rows, columns))
        if not (len(kept_rows) and len(kept_columns)):
            return None
        runs = np.split(kept_columns, np.flatnonzero(np.diff(kept_columns) > stride) + 1)
        runs = runs[::-1] if self.lon.shape[0] == 1 else [kept_columns]
        return Window(_span(kept_rows, stride), tuple(_span(run, stride) for run in runs))


def _span(indices: Ints, stride: int) -> slice:
    return slice(int(indices[0]), int(indices[-1]) + 1, stride)
