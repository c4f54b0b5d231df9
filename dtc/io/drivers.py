"""dtc's Intake drivers. Unlike intake-xarray's, they apply and check an entry's parameters."""

from typing import Any

import xarray as xr
from intake.source.base import DataSource

from dtc.io.gauge_tables import GaugeOptions
from dtc.io.gauges import read_gauges, with_station_table
from dtc.io.grids import read_grid, select_bbox, select_variables
from dtc.io.locations import Location, find, find_one
from dtc.io.provenance import stamp
from dtc.io.storms import as_dataset
from dtc.io.targets import read_point_file
from dtc.io.tracks import KIND as TRACKS
from dtc.io.tracks import gather
from dtc.messages import InputError
from dtc.version import __version__


class _Source(DataSource):
    container = "xarray"
    version = __version__

    def __init__(
        self, urlpath: str | list[str], storage_options: dict[str, Any] | None = None, metadata: Any = None
    ) -> None:
        super().__init__(storage_options=storage_options, metadata=metadata)
        self.urlpath = urlpath

    def locations(self) -> list[Location]:
        patterns = [self.urlpath] if isinstance(self.urlpath, str) else self.urlpath
        if not all(patterns):
            raise InputError(f"The catalog entry {self.name} has no path. See `dtc catalog show {self.name}`.")
        return [location for pattern in patterns for location in find(pattern, self.storage_options)]

    def read(self) -> xr.Dataset:
        return self.to_dask().load()


class GaugeSource(_Source):
    """Daily gauges. Templates give text, in which an empty argument is one not set."""

    name = "dtc_gauges"

    def __init__(
        self,
        urlpath: str | list[str],
        stations: str | None = None,
        units: str | None = None,
        variable: str | None = None,
        date_order: str | None = None,
        storage_options: dict[str, Any] | None = None,
        metadata: Any = None,
    ) -> None:
        super().__init__(urlpath, storage_options, metadata)
        self.stations = stations
        self.options = GaugeOptions(units or None, variable or None, date_order or None)

    def to_dask(self) -> xr.Dataset:
        gauges = read_gauges(self.locations(), self.options)
        if not self.stations:
            return gauges
        table = read_point_file(find_one(self.stations, self.storage_options), need_identifiers=True)
        return with_station_table(gauges, table)


class GridSource(_Source):
    name = "dtc_grid"

    def __init__(
        self,
        urlpath: str | list[str],
        variables: str | list[str] | None = None,
        bbox: str | list[float] | None = None,
        storage_options: dict[str, Any] | None = None,
        metadata: Any = None,
    ) -> None:
        super().__init__(urlpath, storage_options, metadata)
        self.variables, self.bbox = variables, bbox

    def to_dask(self) -> xr.Dataset:
        grid = select_variables(read_grid(self.locations()), self.variables)
        return select_bbox(grid, self.bbox) if self.bbox else grid


class TrackSource(_Source):
    name = "dtc_tracks"

    def __init__(
        self,
        urlpath: str | list[str],
        units: str | None = None,
        date_order: str | None = None,
        storage_options: dict[str, Any] | None = None,
        metadata: Any = None,
    ) -> None:
        super().__init__(urlpath, storage_options, metadata)
        self.units, self.date_order = units or None, date_order or None

    def to_dask(self) -> xr.Dataset:
        storms, inputs = gather(self.locations(), self.units, self.date_order)
        return stamp(as_dataset(storms), TRACKS, inputs=inputs)


class PointSource(_Source):
    name = "dtc_points"

    def to_dask(self) -> xr.Dataset:
        location, *others = self.locations()
        if others:
            raise InputError(f"The catalog entry {self.name} matches several files; a table of points is one.")
        return read_point_file(location)
