"""Change factors against the truth of the generator, whose rain is not the analogue model's; and on Iberia."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import RegularGridInterpolator

from benchmarks import analogues_evidence as iberia
from benchmarks.targets import Figure
from dtc import analogues, extremes, hazard
from dtc.analogues import synthetic
from dtc.cluster.threads import serial_blas
from dtc.hazard.climate_change.layer import SHARES, FutureLayer
from dtc.hazard.climate_change.summaries import factors_in_words, with_bounds
from dtc.verify.scores import clustered_mean

DAYS, PERIODS = (1, 5), (2.0, 20.0, 100.0)
REGIONS = 80  # of each kind
# A day's rain is multiplied by the exponential of this times the humidity in the middle of the region, in sds.
KINDS = {"as generated": 0.0, "heavier in moist air": 0.15}
MOISTENINGS = (0.0, 0.5, 1.0, -0.5)
_LON, _LAT = (first + np.linspace(0, 4, 3) for first in (-35.0, 40.0))
_SEASONS_AT_ONCE = 500


@functools.cache
def true_levels(moistening: float, seasons: int = 20_000) -> dict[float, RegularGridInterpolator]:
    """For each kind, (duration, period) as a function of place. Every climate has the same random numbers."""
    lon, lat = (axis.ravel() for axis in np.meshgrid(_LON, _LAT, indexing="ij"))
    time = xr.DataArray(np.tile(xr.date_range("1990-12-01", periods=90).values, _SEASONS_AT_ONCE), dims="time")
    maxima = {steepness: [] for steepness in KINDS.values()}
    for seed in range(seasons // _SEASONS_AT_ONCE):
        rng = np.random.default_rng(seed)
        waves = synthetic._red_noise(rng, (len(time), 2, synthetic._WAVES), synthetic._PERSISTENCE)
        waves[:, 1, 0] += moistening
        with serial_blas():
            rain, humidity = (
                synthetic._rain(time, waves, lon, lat, rng),
                waves[:, 1] @ synthetic._shapes(_LON[1], _LAT[1]),
            )
        for steepness, found in maxima.items():
            own = (rain * np.exp(steepness * humidity)[:, None]).reshape(_SEASONS_AT_ONCE, -1, len(lon))
            found.append([sliding_window_view(own, days, 1).sum(-1).max(1) for days in DAYS])
    levels = {
        key: np.quantile(np.hstack(found), np.exp(-1 / np.array(PERIODS)), axis=1) for key, found in maxima.items()
    }
    return {
        key: RegularGridInterpolator((_LON, _LAT), values.T.reshape(len(_LON), len(_LAT), len(DAYS), -1))
        for key, values in levels.items()
    }


class Known(NamedTuple):
    """Today's curves, without doubt."""

    depths: np.ndarray  # (place, duration, period)
    hours: tuple[float, ...] = tuple(24.0 * days for days in DAYS)

    def levels(self, period: float) -> np.ndarray:
        return np.repeat(self.depths[..., PERIODS.index(period)].T[:, None], 1000, 1)


class Case(NamedTuple):
    draws: np.ndarray  # of the log of the factor, as applied (duration, period, draw, gauge)
    truth: np.ndarray  # (duration, period, gauge)
    check: float  # what the heavy days added to it


def known_case(seed: int, moistening: float, steepness: float, seasons: int = 20_000) -> Case:
    region = analogues.generate(gauges=5, years=20, moistening=moistening, seed=seed)
    humidity = (region.reanalysis.hus850.sel(lon=_LON[1], lat=_LAT[1]).values - 0.005) / 0.0007
    rain = region.gauges.precip.copy(data=(region.gauges.precip.values * np.exp(steepness * humidity)).round(1))
    fit = analogues.fit(region.gauges.assign(precip=rain), region.reanalysis, draws=25, seed=seed)
    options = {"durations": [f"{days}d" for days in DAYS], "members": 20, "seed": seed}
    change = hazard.change(fit, region.future.drop_vars("pr"), historical=region.historical, **options)
    places = {axis: change[axis].values for axis in ("lon", "lat")}
    before, after = (true_levels(own, seasons)[steepness](tuple(places.values())) for own in (0.0, moistening))
    future = FutureLayer.of(change).over(today := Known(before), places)
    draws = np.stack([np.log(future.levels(period) / today.levels(period)) for period in PERIODS], 1)
    return Case(draws, np.log(after / before).transpose(1, 2, 0), np.log(change.heavy_day_factor))


def change_coverage() -> Iterator[Figure]:
    """The design was chosen on seeds below 2,000."""
    for number, (kind, steepness) in enumerate(KINDS.items()):
        seeds = 2000 + number * REGIONS + np.arange(REGIONS)
        moistenings = np.resize(MOISTENINGS, REGIONS)
        cases = [known_case(int(seed), own, steepness) for seed, own in zip(seeds, moistenings, strict=True)]
        draws, truth, check = map(np.array, zip(*cases, strict=True))
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=3)
        inside, error = (lower <= truth) & (truth <= upper), draws.mean(3) - truth
        for row, days in enumerate(DAYS):
            for column, (share, doubt) in enumerate(zip(*clustered_mean(inside[:, row].swapaxes(0, 1)), strict=True)):
                value = f"{share:.1%} +- {doubt:.1%}; rms error of the log {_rms(error[:, row, column]):.3f}"
                name = f"90% intervals of the factor, {kind}, {days}d, {PERIODS[column]:g} years"
                yield Figure(name, value, "85 to 95%", 0.85 <= share <= 0.95)
        moist = moistenings == max(MOISTENINGS)
        constant = draws[:, :, :1].mean(3) - truth
        for name, own in (
            ("as it is", error),
            ("without the heavy days' check", error - check[:, None, None, None]),
            ("with the 2-year factor for all periods", constant),
            ("with the model's own growth in full", 2 * error - constant),
        ):
            biases = ", ".join(f"{bias:+.3f}" for bias in own[moist, :, 1].mean((0, 2)))
            value = f"bias in the moistest climate {biases}; rms error in all {_rms(own[:, :, 1]):.3f}"
            yield Figure(f"Log of the 20-year factor, {kind}, {name}", value)
        yield Figure("Its truth in that climate", ", ".join(f"{own:+.3f}" for own in truth[moist, :, 1].mean((0, 2))))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def iberia_levels() -> tuple[xr.Dataset, xr.Dataset]:
    """The gauges' 20-year winter levels of one day under RCP8.5, and the change, with every default."""
    gauges = iberia.gauges("gauges")
    daily = analogues.fit(gauges, iberia.NCEP)
    change = hazard.change(daily, iberia.RCP85, historical=iberia.HISTORICAL, years="2081-2100")
    return hazard.levels(extremes.fit(gauges), change=change, periods=20).squeeze().compute(), change


def change_iberia() -> Iterator[Figure]:
    levels, change = iberia_levels()
    for _, row in levels.to_dataframe().iterrows():
        forms = {"today_level": ".0f", "return_level": ".0f", "factor": ".2f"}
        yield Figure(row["name"], " | ".join(with_bounds(row, *form) for form in forms.items()))
    yield Figure("Mean shares", ", ".join(f"{name} {float(levels[name].mean()):.0%}" for name in SHARES))
    for period, row in factors_in_words(change).loc["1d"].iterrows():
        yield Figure(f"Median factor, {period}", "; the climate model's own ".join(row))
    yield Figure("From the heavy days' check", f"{change.heavy_day_factor - 1:+.0%}")


def change_perfect_model() -> Iterator[Figure]:
    """Fitted to the climate model's own past rain, so that its future rain is a truth that dtc did not make."""
    fit = analogues.fit(iberia.HISTORICAL, iberia.HISTORICAL, variables="psl,ta850,hus850")
    change = hazard.change(fit, iberia.RCP85, historical=iberia.HISTORICAL, durations="5d", members=20)
    for (duration, period), row in factors_in_words(change).iterrows():
        yield Figure(f"Median factor, {duration}, {period}", "; the truth ".join(row))
    yield Figure("From the heavy days' check", f"{change.heavy_day_factor - 1:+.0%}")
