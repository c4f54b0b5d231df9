"""Generated catalogues of straight tracks, in the layout of STORM."""

from pathlib import Path

import numpy as np
import pandas as pd

CENTRE = -90.0, 27.0
_FIXES = 9  # a day


def tracks(years: int, storms_a_year: float, spread_degrees: float, seed: int) -> pd.DataFrame:
    """A Poisson number each year, scattered over a square about `CENTRE`."""
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(years), rng.poisson(storms_a_year, years))
    count, step = len(year), np.arange(_FIXES)
    middle = complex(*CENTRE) + spread_degrees * (rng.uniform(-1, 1, count) + 1j * rng.uniform(-1, 1, count))
    motion = rng.uniform(0.2, 0.8, count) * np.exp(1j * rng.uniform(0.8, 3.0, count))
    path = middle[:, None] + motion[:, None] * (step - _FIXES // 2)
    wind = (16 + np.minimum(rng.exponential(12, count), 45))[:, None]
    columns = {
        "year": year[:, None],
        "month": 9,
        "number": (np.arange(count) - np.searchsorted(year, year))[:, None],
        "step": step + rng.integers(8, size=(count, 1)),  # from any time of day
        "basin": 1,
        "lat": path.imag,
        "lon": path.real % 360,
        "pressure": 1013 - 20 * (wind / 25) ** 1.71,
        "wind": wind,
        "rmax": 50.0,
        "category": 0,
        "landfall": 0,
        "to_land": 100.0,
    }
    return pd.DataFrame({name: np.broadcast_to(values, path.shape).ravel() for name, values in columns.items()})


def dated(rows: pd.DataFrame, first_year: int) -> pd.DataFrame:
    """The same tracks as a plain table of a record."""
    start = pd.to_datetime((first_year + rows.year).astype(str) + "-07-01") + pd.to_timedelta(10 * rows.number, "D")
    own = {"storm": 100 * rows.year + rows.number, "time": start + pd.to_timedelta(3 * rows.step, "h")}
    return rows[["lon", "lat", "wind", "pressure", "rmax"]].assign(**own, wind_minutes=10)


def write(path: Path | str, years: int, storms_a_year: float, spread_degrees: float = 3.0, seed: int = 0) -> None:
    tracks(years, storms_a_year, spread_degrees, seed).to_csv(path, header=False, index=False, float_format="%.6f")
