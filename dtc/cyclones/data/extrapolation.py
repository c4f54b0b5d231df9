"""The states of the storms that a fit has seen, and where another storm leaves them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dtc.cyclones.data.hourly_tracks import HourlyTrack, centres
from dtc.cyclones.data.imputation import strength_of
from dtc.io.grids.rain import HOUR
from dtc.io.tracks.storm import Storm
from dtc.numerics.sphere import central_longitude, distance_km, longitude_near
from dtc.numerics.typing import Floats, Ints

STRONGER, OTHER_LATITUDE, OTHER_BASIN, STALLED = 1, 2, 4, 8
FLAG_ATTRS = {
    "long_name": "where the storm is unlike those that the fit has seen",
    "flag_masks": [STRONGER, OTHER_LATITUDE, OTHER_BASIN, STALLED],
    "flag_meanings": "stronger other_latitude other_basin stalled",
}
REASONS = {
    STRONGER: "is stronger than any storm that the fit has seen (if in knots, give --track-units)",
    STALLED: "stalls, and the totals of such storms are the least reliable",
    OTHER_LATITUDE: "is at latitudes that the fit has not seen",
    OTHER_BASIN: "is at longitudes that the fit has not seen, which --variant paper depends on",
}
_STALLED_KM_A_DAY = 100.0
_MARGINS = {"wind": 5.0, "lat": 5.0, "lon": 10.0}


def seen_ranges(seen: Sequence[tuple[HourlyTrack, Ints]], with_longitude: bool) -> xr.Dataset:
    """From courses, each with the hours in which its rain was observed."""
    wind, lon, lat = (
        np.concatenate([getattr(course, name)[hours] for course, hours in seen]) for name in ("wind", "lon", "lat")
    )
    values = {"wind": wind, "lat": np.abs(lat)} | (
        {"lon": longitude_near(lon, central_longitude(lon))} if with_longitude else {}
    )
    return xr.Dataset({name: ("bound", [column.min(), column.max()]) for name, column in values.items()})


def ranges_of(fit: xr.DataTree) -> dict[str, Floats]:
    return {str(name): bound.values for name, bound in fit["ranges"].data_vars.items()}


def flags(ranges: dict[str, Floats], storm: Storm) -> Ints:
    """For each fix."""
    wind, lon, lat = strength_of(storm)[0], storm["lon"], storm["lat"]
    before, after = storm.time - 12 * HOUR, storm.time + 12 * HOUR
    in_a_day = distance_km(*centres(storm, before), *centres(storm, after))
    stalled = (in_a_day < _STALLED_KM_A_DAY) & (before >= storm.time[0]) & (after <= storm.time[-1])

    def outside(name: str, values: Floats) -> np.ndarray:
        return (values < ranges[name][0] - _MARGINS[name]) | (values > ranges[name][1] + _MARGINS[name])

    marks = STRONGER * (wind > ranges["wind"][1] + _MARGINS["wind"]) + OTHER_LATITUDE * outside("lat", np.abs(lat))
    if "lon" in ranges:
        marks += OTHER_BASIN * outside("lon", longitude_near(lon, ranges["lon"].mean()))
    return (marks + STALLED * stalled).astype(np.int8)
