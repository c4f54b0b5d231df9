"""Generated gauge networks with known return levels for several durations, and a known trend."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

import dtc
from dtc.cluster.seeds import stream
from dtc.cluster.threads import serial_blas
from dtc.extremes.data.peaks import find_peaks
from dtc.extremes.model import trends
from dtc.extremes.preparation import prepare
from dtc.extremes.synthetic import amount_exceeded, as_recorded, smooth_field
from dtc.messages import recording
from dtc.numerics.sphere import cartesian_km

DAYS, PERIODS = (1, 2, 3, 5, 10), (2.0, 25.0, 100.0)
DURATIONS = ",".join(f"{days}d" for days in DAYS)
_TRUTH_YEARS, _UNGAUGED = 20_000, 30
_CLIMATES = (np.array([0.15, 0.35, 0.6]), np.array([-0.03, 0.1, 0.23]), np.array([0.1, 0.35, 0.6]))


def _persistent(shocks: np.ndarray, persistence: float) -> np.ndarray:
    return ndtr(lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks))


@functools.cache
def _unit_levels() -> np.ndarray:
    """Tabulate log levels (duration, period) for a scale of 1 by wet share, shape and persistence."""
    shocks, table = stream(0, "design truth").standard_normal(365 * _TRUTH_YEARS), np.empty((3, 3, 3, 5, 3))
    for third, persistence in enumerate(_CLIMATES[2]):
        chances = _persistent(shocks, persistence)
        for first, second in np.ndindex(3, 3):
            rain, wet = np.zeros(len(chances)), chances < _CLIMATES[0][first]
            rain[wet] = amount_exceeded(chances[wet], _CLIMATES[0][first], 1.0, _CLIMATES[1][second])
            running = np.cumsum(np.r_[np.zeros(DAYS[-1]), rain])
            for index, days in enumerate(DAYS):
                maxima = (running[days:] - running[:-days])[-len(rain) :].reshape(-1, 365).max(1)
                table[first, second, third, index] = np.log(np.quantile(maxima, np.exp(-1 / np.array(PERIODS))))
    return table


def true_levels(case: "Network") -> np.ndarray:
    """Return levels (duration, period, place), by quadratic interpolation along each axis of the table."""
    scales = (np.log, np.asarray, np.asarray)
    weights = [
        np.vander(scale(own), 3) @ np.linalg.inv(np.vander(scale(nodes), 3))
        for scale, own, nodes in zip(scales, case.climate.T, _CLIMATES, strict=True)
    ]
    return case.scale * np.exp(np.einsum("pi,pj,pk,ijkdt->dtp", *weights, _unit_levels()))


class Network(NamedTuple):
    gauges: xr.Dataset
    places: dict[str, np.ndarray]  # the gauges, and then ungauged points
    climate: np.ndarray  # (place, 3), as `_unit_levels` takes it
    scale: np.ndarray
    warming: pd.Series


def network(seed: int, stations: int, years: int, growth: float = 0.0, storm_km: float = 30.0) -> Network:
    """Wet spells last longer in some places. All rain grows by the share `growth` for each degree of warming."""
    rng = stream(seed, "design network")
    lon, lat = rng.uniform(0, (3.0, 2.4), (stations + _UNGAUGED, 2)).T
    points = cartesian_km(lon, lat)
    wetness, size, tail, lasting = (smooth_field(points, rng.uniform(50, 130), rng) for _ in range(4))
    wet_share = expit(rng.uniform(-1.1, -0.3) + 0.2 * wetness)
    shape, persistence = rng.uniform(0.03, 0.17) + 0.02 * tail, rng.uniform(0.25, 0.45) + 0.07 * lasting
    climate = np.clip(np.transpose([wet_share, shape, persistence]), *np.array(_CLIMATES)[:, ::2].T)
    scale = rng.uniform(5, 11) * np.exp(rng.uniform(0.05, 0.2) * size + 0.03 * rng.standard_normal(len(lon)))

    time, elapsed = pd.date_range(f"{2021 - years}-01-01", "2020-12-31", unit="s"), np.linspace(0, 1, years)
    warming = pd.Series(1.2 * elapsed**1.5 + 0.08 * rng.standard_normal(years), np.unique(time.year), name="warming")
    apart = cdist(points[:stations], points[:stations])
    shocks = np.linalg.cholesky(np.exp(-apart / storm_km)) @ rng.standard_normal((stations, len(time)))
    rain = np.array(
        [
            amount_exceeded(_persistent(own, lasts), wet, size, tail)
            for own, (wet, tail, lasts), size in zip(shocks, climate, scale, strict=False)
        ]
    )
    rain = as_recorded(rain * (1 + growth) ** warming[time.year].to_numpy(), time, rng)
    coords = {"station": [f"G{number:03d}" for number in range(stations)], "time": time}
    coords |= {"lon": ("station", lon[:stations]), "lat": ("station", lat[:stations])}
    gauges = xr.Dataset({"precip": (("station", "time"), rain, {"units": "mm"})}, coords)
    return Network(gauges, {"lon": lon, "lat": lat}, climate, scale, warming)


def trend_evidence(case: Network) -> xr.Dataset:
    """Return the trend group that a fit would store, without running MCMC."""
    settings = dtc.extremes.Settings(threshold=round(3 * float(case.scale.mean()))).resolved()
    with recording(silent=True):
        records, _ = prepare(dtc.open_gauges(case.gauges), settings, settings.threshold)
    return trends.with_trend(find_peaks(records, settings.threshold, settings), records, case.warming)[1]


def false_trend_rates(seeds: range) -> tuple[dict[str, float], float]:
    """Return how often each test at 5% finds a trend where there is none, and the most that chance explains.

    The networks have one to twenty gauges. Their storms are in turn 30 km across, and 300 km, which covers them all.
    """
    with serial_blas():
        sizes = (np.random.default_rng(seed).integers((1, 20), (21, 51)) for seed in seeds)
        cases = (network(seed, *size, storm_km=(30, 300)[seed % 2]) for seed, size in zip(seeds, sizes, strict=True))
        found = [trend_evidence(case) for case in cases]
    most = 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(found))
    shares = {"both together": np.mean([one.attrs["p_value"] < 0.05 for one in found])}
    for name in ("scale", "rate"):
        shares[f"the {name}"] = np.mean([abs(one.chance_of_rise.sel(trending=name) - 0.5) > 0.475 for one in found])
    return shares, most
