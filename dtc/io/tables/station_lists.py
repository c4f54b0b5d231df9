"""Lists of stations: those of GHCN-Daily, NOAA's hourly network, ECA&D and the DWD, or any table."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from dtc.io.tables.delimited import headers, simplified, table_under
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS, coordinates, parse_points
from dtc.messages import InputError

WHOLE_NETWORK = "whole_network"  # attribute of a provider's list, most of whose stations a user will not have
_GHCN_LINE = re.compile(r"([A-Z]{2}[\w-]{9}) ([ \d.-]{8}) ([ \d.-]{9}) ([ \d.-]{6})(?:$| .{0,3}(.{0,30}))")
_DWD_LINE = re.compile(r"\s*0*(\d+) +\d{8} +\d{8} +(-?\d+) +(-?\d+\.\d+) +(-?\d+\.\d+) +(.*?)(  |$)")
_ECAD_COLUMNS, _DWD_COLUMNS = {"staid", "staname", "lat", "lon"}, {"stations_id", "geogr_breite", "geogr_laenge"}
_HPD_COLUMNS = {"stnid", "lat", "lon", "utc_offset"}
_NO_ELEVATION = (-999.9, -999.0, -9999.0)


def parse_stations(text: str, name: str, need_identifiers: bool = True) -> xr.Dataset:
    """Read every column as a coordinate along `station`. A provider's list gives `lon`, `lat`, `elev_m` and `name`."""
    first = text.split("\n", 20)[:20]
    if any(map(_GHCN_LINE.match, first)):
        return _from_lines(text, name, _GHCN_LINE, lambda match: match.group(1, 3, 2, 4, 5))
    if any(map(_DWD_LINE.match, first)):
        return _from_lines(text, name, _DWD_LINE, lambda match: match.group(1, 4, 3, 2, 5))
    for header in headers(text, name):
        names = [simplified(one) for one in header.names]
        if any(set(names) >= known for known in (_ECAD_COLUMNS, _DWD_COLUMNS, _HPD_COLUMNS)):
            renamed = [{"geogr_breite": "lat", "geogr_laenge": "lon"}.get(one, one) for one in names]
            table = table_under(header._replace(names=renamed), text, name)
            height = table.column(["hght", "hgth", "stationshoehe", "elev"])
            label = table.column(["staname", "stationsname", "name"])
            facts: dict[str, object] = {axis: values.values for axis, values in coordinates(table).items()}
            facts |= {"elev_m": table.numbers(height) if height else np.nan, "name": table.text(label) if label else ""}
            facts |= {"utc_offset_h": table.numbers("utc_offset")} if "utc_offset" in names else {}
            return _network(pd.DataFrame(facts, table.text(table.column(["staid", "stations_id", "stnid"]) or "")))
    return parse_points(text, name, need_identifiers)


def _from_lines(
    text: str, name: str, pattern: re.Pattern[str], fields: Callable[[re.Match[str]], tuple[str, ...]]
) -> xr.Dataset:
    rows: dict[str, tuple[float, float, float, str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if match := pattern.match(line):
                station, lon, lat, height, label = fields(match)
                rows[station] = float(lon), float(lat), float(height), (label or "").strip()
            elif rows and line.strip():
                raise ValueError
        except ValueError:
            raise InputError(f"{name}, line {number}: its columns differ from those above. Fetch it again.") from None
    return _network(pd.DataFrame(list(rows.values()), list(rows), ["lon", "lat", "elev_m", "name"]))


def _network(frame: pd.DataFrame) -> xr.Dataset:
    """Build a provider's station list. A station that has moved is listed more than once, and its last row is used."""
    frame = frame[~frame.index.duplicated(keep="last")]
    coords = {
        "station": frame.index.to_numpy(object),
        "lon": ("station", frame["lon"].to_numpy(float), LON_ATTRS),
        "lat": ("station", frame["lat"].to_numpy(float), LAT_ATTRS),
        "elev_m": ("station", frame["elev_m"].mask(frame["elev_m"].isin(_NO_ELEVATION)).to_numpy(float)),
        "name": ("station", frame["name"].to_numpy(object)),
    }
    coords |= {name: ("station", frame[name].to_numpy(float)) for name in frame if name not in coords}
    return xr.Dataset(coords=coords, attrs={WHOLE_NETWORK: 1})
