"""The few places that a table is wanted for, and its unit."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from dtc.checks import words
from dtc.extremes.atlas import Atlas
from dtc.io.points import parse_points
from dtc.io.provenance import name_of, stamp
from dtc.io.targets import TargetInput, target_dims
from dtc.messages import InputError, listed

PointInput: TypeAlias = TargetInput | Mapping[str, float | str]
_MM = {"mm": 1.0, "in": 25.4, "inch": 25.4, "inches": 25.4}
_TYPED = re.compile(r"[-+.\d\s]+(,[-+.\d\s]*)+|\s*\w+\s*=[^,=/]*(,\s*\w+\s*=[^,=/]*)+")
_MOST_POINTS = 20_000


def unit_of(units: str) -> tuple[str, float]:
    """Its name, and its size in mm."""
    if (size := _MM.get(str(units).strip().lower())) is None:
        raise InputError(f"--units {units}: choose mm or in.")
    return "mm" if size == 1 else "in", size


def points_of(
    atlas: Atlas, at: PointInput | None, stations: str | Sequence[str] | None
) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """As `Atlas.target`. `stations` chooses among the points, which are by default the fitted gauges."""
    target, columns = atlas.target(None if at is None else _typed(at), None)
    if target_dims(target) != ("station",) or target.sizes["station"] > _MOST_POINTS:
        raise InputError(
            f"{name_of(target)} is a grid, or has over {_MOST_POINTS:,} points. Map it with `dtc hazard levels`."
        )
    if wanted := words(stations):
        known = target.indexes["station"]
        names = target["name"].values if "name" in target.coords else known
        by_name = {str(name).lower(): row for row, name in enumerate(names)}
        rows = [known.get_loc(one) if one in known else by_name.get(one.lower()) for one in wanted]
        if absent := [one for one, row in zip(wanted, rows, strict=True) if row is None]:
            raise InputError(f"--station {listed(absent)}: there is none such. There are {listed(known)}.")
        rows = list(dict.fromkeys(rows))
        return target.isel(station=rows), {name: column.isel(station=rows) for name, column in columns.items()}
    return target, columns


def _typed(at: PointInput) -> TargetInput:
    """One point from "LON,LAT", "lon=..,lat=..,elev_m=.." or the same in Python. Anything else is left as it is."""
    if isinstance(at, str) and _TYPED.fullmatch(at) and not os.path.exists(at):
        cells = [part.split("=") for part in at.split(",")]
        at = {name.strip(): value for name, value in cells} if "=" in at else tuple(cell for (cell,) in cells)
    if isinstance(at, tuple | list | np.ndarray):
        if len(at) != 2:
            raise InputError("--at: give a point as LON,LAT or a table of points. `dtc hazard levels` maps a box.")
        at = {"lon": at[0], "lat": at[1]}
    if not isinstance(at, Mapping) or isinstance(at, xr.Dataset):
        return at
    point = parse_points(f"{','.join(map(str, at))}\n{','.join(map(str, at.values()))}\n", "--at")
    return stamp(point, "points", inputs=[{"name": "The point of --at", "fingerprint": str(at)}])
