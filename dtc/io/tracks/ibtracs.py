"""Choose among the agencies' values in IBTrACS, for its CSV and its NetCDF alike."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dtc.io.cf.units import KNOT, NAUTICAL_MILE
from dtc.io.tracks.storm import Storm
from dtc.messages import counted, note

_WINDS = {"usa_wind": 1, "wmo_wind": 10}  # minutes; the Indian agency's three are nearer to one than ten
_PRESSURES = ("usa_pres", "wmo_pres")
_RADII = ("usa_rmw", "reunion_rmw", "bom_rmw")
NUMBERS = ("lon", "lat", "season", *_WINDS, *_PRESSURES, *_RADII)
TEXTS = ("sid", "name", "basin", "usa_atcf_id", "track_type", "wmo_agency")


def storms_from(records: Iterable[tuple[np.ndarray, dict[str, np.ndarray]]]) -> list[Storm]:
    """Build storms from their times and columns. Each is named by its ATCF identifier, unless another shares it."""
    read = [_storm(time, columns) for time, columns in records]
    storms = [storm for storm in read if storm]
    if len(storms) < len(read):
        note(f"Left out {counted(len(read) - len(storms), 'spur')}: other agencies' versions of part of a track.")
    codes = [storm.labels["atcf_id"].partition(" ")[0] for storm in storms]
    uses = Counter(codes)
    return [replace(one, id=code) if code and uses[code] == 1 else one for one, code in zip(storms, codes, strict=True)]


def any_agency(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Return each row's values as in `Storm`, from the first agency that gives each, so that they can be checked."""

    def first(names: Iterable[str]) -> np.ndarray:
        values = np.full(len(columns["lon"]), np.nan)
        for name in names:
            values = np.where(values > 0, values, columns.get(name, np.nan))
        return values

    strength = first(_WINDS) * KNOT, first(_PRESSURES), first(_RADII) * NAUTICAL_MILE
    return np.column_stack([columns["lon"], columns["lat"], *strength])


def _storm(time: np.ndarray, columns: dict[str, np.ndarray]) -> Storm | None:
    def texts(name: str) -> list[str]:
        return list(dict.fromkeys(filter(None, columns.get(name, []))))

    def richest(names: Iterable[str]) -> tuple[str, np.ndarray]:
        """Choose one agency for the whole storm: the first with at least half as many values as the fullest."""
        counts = {name: int((columns[name] > 0).sum()) for name in names if name in columns}
        name = next((name for name, count in counts.items() if 2 * count >= max(counts.values())), "")
        return name, columns.get(name, np.full(len(time), np.nan))

    if any("spur" in kind.lower() for kind in texts("track_type")):
        return None
    source, wind = richest(_WINDS)
    short_mean = any(agency.startswith(("hurdat", "atcf", "cphc", "newdelhi")) for agency in texts("wmo_agency"))
    strength = [wind * KNOT, richest(_PRESSURES)[1], richest(_RADII)[1] * NAUTICAL_MILE]
    labels = {name: "".join(texts(name)[:1]) for name in ("sid", "name", "basin")}
    labels["atcf_id"] = " ".join(texts("usa_atcf_id"))
    season = int(columns["season"][0]) if np.isfinite(columns.get("season", [np.nan])[0]) else None
    values = np.column_stack([columns["lon"], columns["lat"], *strength])
    return Storm(labels["sid"], time, values, labels, season, 1 if short_mean else _WINDS.get(source, 1))
