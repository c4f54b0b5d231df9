"""The data of a fit. A problem holds one or many maps; each map with its readings is a case, and is fitted alone.

A position is an index into the flattened grid. A cell is an index among the positions that have a value in a case.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dtc.fusion.settings import Settings
from dtc.io.cf.units import unit_named
from dtc.io.places.targets import flat, target_sizes
from dtc.numerics.fusion.lattice import Geometry, Lattice
from dtc.numerics.fusion.transforms import transformed
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats, Ints

IMPOSSIBLE_KELVIN = 50.0  # no model of temperature is this wrong


def geometry_of(grid: xr.Dataset) -> Geometry:
    shape = target_sizes(grid).values()
    return Geometry.of(cartesian_km(flat(grid, "lon"), flat(grid, "lat")).reshape(*shape, 3))


@dataclass(frozen=True)
class Places:
    """Stations, or any points at which a station's reading is wanted."""

    points: Floats
    positions: Ints  # in the grid, or -1
    covariates: dict[str, Floats]

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.points[rows], self.positions[rows], {key: one[rows] for key, one in self.covariates.items()})


@dataclass(frozen=True)
class SharedLayout:
    """The geometry, covariates, stations and settings that all cases share."""

    geometry: Geometry
    covariates: dict[str, Floats]  # by position
    stations: Places
    settings: Settings
    impossible_gap: float  # a reading further than this from the field gets no weight


@dataclass(frozen=True)
class Problem:
    grid: xr.Dataset  # model(*cases, *space)
    stations: xr.Dataset  # value and model(*cases, station), and position
    settings: Settings
    reading: dict[str, Any]  # the choices that were made in reading the inputs

    @property
    def case_dims(self) -> tuple[str, ...]:
        return tuple(map(str, self.grid["model"].dims[:-2]))

    @property
    def case_shape(self) -> tuple[int, ...]:
        return self.grid["model"].shape[:-2]

    def label(self, index: tuple[int, ...]) -> str:
        return ", ".join(f"{dim} {self.grid.indexes[dim][at]}" for dim, at in zip(self.case_dims, index, strict=True))

    @cached_property
    def layout(self) -> SharedLayout:
        def covariates(data: xr.Dataset) -> dict[str, Floats]:
            keys = {name: f"covariate_{index}" for index, name in enumerate(self.settings.pairs)}
            return {name: data[key].values.astype(float).ravel() for name, key in keys.items() if key in data}

        points = cartesian_km(self.stations.lon.values, self.stations.lat.values)
        stations = Places(points, self.stations["position"].values, covariates(self.stations))
        unit = unit_named(self.grid["model"].units)
        gap = IMPOSSIBLE_KELVIN / unit.factor if unit.common == "K" else np.inf
        return SharedLayout(geometry_of(self.grid), covariates(self.grid), stations, self.settings, gap)

    def arrays(self, index: tuple[int, ...]) -> tuple[Floats, Floats]:
        """Return one case's field, by position, and its readings."""
        return self.grid["model"].values[index].ravel(), self.stations["value"].values[index]


@dataclass(frozen=True)
class Case:
    """One map and its readings. The field and the residuals are on the transformed scale."""

    layout: SharedLayout
    lattice: Lattice
    field: Floats  # by cell
    rows: Ints  # the layout's stations that have a usable reading
    stations: Places
    cell: Ints  # the cell of each of those stations
    residual: Floats  # the field minus the reading
    dry: np.ndarray  # zero readings, which the default variant treats as censored

    @classmethod
    def of(cls, layout: SharedLayout, model: Floats, readings: Floats) -> "Case":
        lattice, transform = Lattice.of(layout.geometry, np.isfinite(model)), layout.settings.transform or "none"
        field, positions = transformed(model[lattice.positions].astype(float), transform), layout.stations.positions
        cell = lattice.cells[positions]
        rows = np.flatnonzero((np.abs(model[positions] - readings) <= layout.impossible_gap) & (cell >= 0))
        residual = field[cell[rows]] - transformed(readings[rows], transform)
        dry = (readings[rows] == 0) & (transform == "sqrt")
        return cls(layout, lattice, field, rows, layout.stations.take(rows), cell[rows], residual, dry)

    @property
    def settings(self) -> Settings:
        return self.layout.settings

    @property
    def transform(self) -> str:
        return self.settings.transform or "none"

    def centres(self, cells: Ints) -> Floats:
        return self.layout.geometry.points[self.lattice.positions[cells]]

    @cached_property
    def roughness(self) -> float:
        """The root mean square difference between neighbouring cells."""
        return float(np.sqrt((self.lattice.differences(self.field) ** 2).sum() / max(self.lattice.degree.sum(), 1)))

    @cached_property
    def scale(self) -> float:
        """A robust spread of the residuals about their median. With few stations it shrinks towards `roughness`."""
        deviations = np.abs(self.residual - np.median(self.residual))
        spread = 1.3 * np.minimum(deviations, np.quantile(deviations, 0.9, method="lower")).mean()
        least = 1e-6 * np.abs(self.field).max()  # the field's own rounding
        if spread > least:
            share = 1 / len(deviations) if self.roughness > least else 0.0
            return float(spread ** (1 - share) * self.roughness**share)
        others = (1.3 * deviations.mean(), self.roughness, np.abs(self.residual).max())
        return float(next((other for other in others if other > least), max(1e3 * least, 0.1)))

    @cached_property
    def extent_km(self) -> float:
        """The width of the station network, but at least eight cells."""
        across = 2 * np.linalg.norm(self.stations.points - self.stations.points.mean(0), axis=1).max()
        return float(max(across, 8 * self.layout.geometry.spacing_km))
