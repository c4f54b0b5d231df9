"""Durations and trends: against separate fits on Colorado, and against the truth of generated networks."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

import dtc
from benchmarks import colorado
from benchmarks.targets import Figure
from dtc.cluster.seeds import stream
from dtc.cluster.threads import serial_blas
from dtc.extremes.data.peaks import find_peaks
from dtc.extremes.model import trends
from dtc.extremes.prediction.predictor import Predictor
from dtc.extremes.preparation import prepare
from dtc.extremes.synthetic import amount_passed, as_recorded, smooth_field
from dtc.messages import recording
from dtc.numerics.sphere import cartesian_km
from dtc.verify.scores import clustered_mean

DAYS, PERIODS = (1, 2, 3, 5, 10), (2.0, 25.0, 100.0)
DURATIONS = ",".join(f"{days}d" for days in DAYS)
NETWORKS, NULL_NETWORKS = 120, 600
_TRUTH_YEARS, _UNGAUGED = 20_000, 30
_CLIMATES = (np.array([0.15, 0.35, 0.6]), np.array([-0.03, 0.1, 0.23]), np.array([0.1, 0.35, 0.6]))


def _persistent(shocks: np.ndarray, persistence: float) -> np.ndarray:
    return ndtr(lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks))


@functools.cache
def _unit_levels() -> np.ndarray:
    """By wet share, shape and persistence: log levels (duration, period) for a scale of 1, from one long record."""
    shocks, table = stream(0, "design truth").standard_normal(365 * _TRUTH_YEARS), np.empty((3, 3, 3, 5, 3))
    for third, persistence in enumerate(_CLIMATES[2]):
        chances = _persistent(shocks, persistence)
        for first, second in np.ndindex(3, 3):
            rain, wet = np.zeros(len(chances)), chances < _CLIMATES[0][first]
            rain[wet] = amount_passed(chances[wet], _CLIMATES[0][first], 1.0, _CLIMATES[1][second])
            running = np.cumsum(np.r_[np.zeros(DAYS[-1]), rain])
            for index, days in enumerate(DAYS):
                maxima = (running[days:] - running[:-days])[-len(rain) :].reshape(-1, 365).max(1)
                table[first, second, third, index] = np.log(np.quantile(maxima, np.exp(-1 / np.array(PERIODS))))
    return table


def true_levels(case: "Network") -> np.ndarray:
    """(duration, period, place), by a parabola through the table along each axis."""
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
            amount_passed(_persistent(own, lasts), wet, size, tail)
            for own, (wet, tail, lasts), size in zip(shocks, climate, scale, strict=False)
        ]
    )
    rain = as_recorded(rain * (1 + growth) ** warming[time.year].to_numpy(), time, rng)
    coords = {"station": [f"G{number:03d}" for number in range(stations)], "time": time}
    coords |= {"lon": ("station", lon[:stations]), "lat": ("station", lat[:stations])}
    gauges = xr.Dataset({"precip": (("station", "time"), rain, {"units": "mm"})}, coords)
    return Network(gauges, {"lon": lon, "lat": lat}, climate, scale, warming)


def _sized_network(seed: int, growth: float = 0.0) -> Network:
    return network(seed, *np.random.default_rng(seed).integers((10, 25), (31, 61)), growth)


def _held(atlas: Predictor, case: Network, truth: np.ndarray) -> np.ndarray:
    """(at gauges or not, duration, period): the share of places whose 90% interval holds `truth`."""
    curves, count = atlas.curves(case.places, True), case.gauges.sizes["station"]
    lower, upper = np.stack([np.quantile(curves.levels(period), [0.05, 0.95], 1) for period in PERIODS], 2)
    inside = (lower <= truth) & (truth <= upper)
    return np.array([inside[..., :count].mean(-1), inside[..., count:].mean(-1)])


def _coverage(name: str, shares: list[np.ndarray]) -> Iterator[Figure]:
    """`shares` are each (at gauges or not, period)."""
    means, errors = clustered_mean(np.moveaxis(shares, 0, -1)[..., None])
    for where, own, error in zip(("gauges", "ungauged points"), means, errors, strict=True):
        value = f"{', '.join(f'{share:.1%}' for share in own)} (+- {error.max():.1%})"
        label = f"{name} at {where}: 90% intervals for 2, 25 and 100 years hold"
        yield Figure(label, value, "85 to 95%", bool(((own >= 0.85) & (own <= 0.95)).all()))


def duration_coverage(seeds: range = range(NETWORKS)) -> Iterator[Figure]:
    shares = []
    for seed in seeds:
        with recording(silent=True), warnings.catch_warnings(action="ignore"), serial_blas():
            case = _sized_network(seed)
            fit = dtc.extremes.fit(case.gauges, durations=DURATIONS, chains=1, draws=500, seed=seed)
            shares.append(_held(Predictor.of(fit), case, true_levels(case)))
    for index, days in enumerate(DAYS):
        yield from _coverage(f"{days}d", [one[:, index] for one in shares])


def trend_coverage(seeds: range = range(NETWORKS)) -> Iterator[Figure]:
    """Rain grows by 0 to 14% a degree, over a record that warms by 1.2."""
    shares: dict[float, list[np.ndarray]] = {0.0: [], 1.2: [], 2.0: []}
    for seed in seeds:
        with recording(silent=True), warnings.catch_warnings(action="ignore"), serial_blas():
            case = _sized_network(seed, growth := 0.07 * (seed % 3))
            fit = dtc.extremes.fit(case.gauges, trend=case.warming, chains=1, draws=500, seed=seed)
            wet_share, shape, _ = case.climate.T
            truth = amount_passed(1 / (365.25 * np.array(PERIODS)[:, None]), wet_share, case.scale, shape)
            for warming, own in shares.items():
                own.append(_held(Predictor.of(fit, warming=warming), case, truth * (1 + growth) ** warming)[:, 0])
    for warming, own in shares.items():
        yield from _coverage(f"Warming of {warming:g}", own)


def trend_evidence(case: Network) -> xr.Dataset:
    """What a fit would store, without its chains."""
    settings = dtc.extremes.Settings(threshold=round(3 * float(case.scale.mean()))).resolved()
    with recording(silent=True):
        records, _ = prepare(dtc.open_gauges(case.gauges), settings, settings.threshold)
    return trends.with_trend(find_peaks(records, settings.threshold, settings), records, case.warming)[1]


def false_trends(seeds: range = range(NULL_NETWORKS)) -> Iterator[Figure]:
    """One to twenty gauges, in turn under storms of 30 km and of 300, which cover them all."""
    with serial_blas():
        sizes = (np.random.default_rng(seed).integers((1, 20), (21, 51)) for seed in seeds)
        cases = (network(seed, *size, storm_km=(30, 300)[seed % 2]) for seed, size in zip(seeds, sizes, strict=True))
        found = [trend_evidence(case) for case in cases]
    most = 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(found))
    shares = {"both together": np.mean([one.attrs["p_value"] < 0.05 for one in found])}
    for name in ("scale", "rate"):
        shares[f"the {name}"] = np.mean([abs(one.chance_of_rise.sel(trending=name) - 0.5) > 0.475 for one in found])
    for name, share in shares.items():
        yield Figure(
            f"Trends found at 5% where there is none, in {name}", f"{share:.1%}", f"under {most:.1%}", share < most
        )


def colorado_durations() -> Iterator[Figure]:
    gauges, model = colorado.network(), {"space": colorado.CLIMATE, "months": "4-10"}
    fit = dtc.extremes.fit(gauges, durations=DURATIONS, **model)
    together = dtc.extremes.predict(fit).compute()
    for days in DAYS[1:]:
        own = dtc.extremes.fit(gauges, durations=f"{days}d", **model)
        alone, joint = dtc.extremes.predict(own).compute(), together.sel(duration=[24 * days])
        inside = [
            (one.return_level_lower <= other.return_level) & (other.return_level <= one.return_level_upper)
            for one, other in ((alone, joint), (joint, alone))
        ]
        overlap = (joint.return_level_lower < alone.return_level_upper) & (
            alone.return_level_lower < joint.return_level_upper
        )
        gap = joint.return_level / alone.return_level - 1
        by_period = ", ".join(f"{one:+.1%}" for one in gap.mean(["station", "duration"]).values)
        ours, theirs = (float(share.mean()) for share in inside)
        value = (
            f"{ours:.1%} of levels lie in the separate fit's interval, and {theirs:.1%} the other way; "
            f"mean gaps by period {by_period}; largest {float(abs(gap).max()):.1%}"
        )
        yield Figure(f"{days}d against its own fit", value, "all intervals overlap", bool(overlap.all()))
    rare = dtc.hazard.rarity(fit, stations="st053005", depth=157, duration="1d").isel(station=0)
    period, lower, upper = (float(rare[f"return_period{end}"]) for end in ("", "_lower", "_upper"))
    yield Figure("Fort Collins, 157 mm", f"{period:.0f} years ({lower:.0f} to {upper:.0f})", "over 300", period > 300)
