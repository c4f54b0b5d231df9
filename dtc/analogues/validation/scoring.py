"""Score forecasts day by day, and compute the climate statistics of their rain."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from dtc.analogues.data.circulation import Days
from dtc.analogues.model.interface import Member, Model, RainSimulator
from dtc.analogues.prediction.graph import given_gauges, members_of
from dtc.analogues.prediction.places import Places
from dtc.analogues.validation.baselines import Forecast
from dtc.io.cf.calendars import date_numbers, day_numbers
from dtc.numerics.typing import Floats, Ints
from dtc.verify import series
from dtc.verify.scores import brier, crps, tail_crps

SCORES = {
    "crps": "CRPS at the gauges (mm)",
    "brier": "Brier score for any rain",
    "brier_1mm": "Brier score for 1 mm or more",
    "max_crps": "CRPS of the day's maximum (mm)",
    "max_twcrps": "twCRPS of the day's maximum, with the step weight (mm)",
    "max_twcrps_smooth": "twCRPS of the day's maximum, with the normal weight (mm)",
}
STATISTICS = {
    "madogram": ("distance", "F-madogram of monthly maxima"),
    "chi": ("level", "probability that a gauge exceeds its quantile, given that another does"),
    "wet_spells": ("spell", "share of spells of 1 mm or more that last this long"),
    "dry_spells": ("spell", "share of spells under 1 mm that last this long"),
    "total_q99": ("days", "99th percentile of totals, as a mean over gauges (mm)"),
    "areal_q99": ("days", "99th percentile of the totals of the gauges' mean (mm)"),
    "q99": ("station", "99th percentile of daily rain (mm)"),
}
_LEVELS, _DAYS, _LONGEST_SPELL = np.array([0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99]), (1, 2, 3, 5, 10), 15
_CHI_KM, _MOST_PAIRS, _MOST_GROUPS = 200.0, 3000, 8


@dataclass(frozen=True)
class ModelForecast:
    """A fitted model as a forecast."""

    model: Model
    simulator: RainSimulator
    places: Places
    days: Days
    seed: int
    given: Floats | None = None  # the fitted gauges' rain, to condition on

    def members(self, days: slice, numbers: range) -> Floats:
        weather = self.model.weather(self.days.take(days))
        weather = weather if self.given is None else given_gauges(weather, self.model.library.date, self.given)
        return members_of(self.simulator, self.places, weather, [Member(self.seed, "", number) for number in numbers])


def daily_scores(
    forecast: Forecast, days: slice, members: int, observed: Floats, weight: tuple[float, float]
) -> Floats:
    """Return scores (day, score) at the gauges that reported. `weight` is the twCRPS's centre and width."""
    ensemble, observed = forecast.members(days, range(members)), observed[days]
    out = np.full((len(observed), len(SCORES)), np.nan)
    for day, own in enumerate(observed):
        if (seen := np.isfinite(own) & np.isfinite(ensemble[0, day])).any():
            values, own = ensemble[:, day, seen].T.astype(float), own[seen].astype(float)
            peaks, peak = values.max(0), own.max(keepdims=True)[0]
            at_gauges = crps(values, own), brier(values, own, 1e-9), brier(values, own, 1.0)
            of_peak = crps(peaks, peak), tail_crps(peaks, peak, weight[0]), tail_crps(peaks, peak, *weight)
            out[day] = *np.mean(at_gauges, axis=1), *of_peak
    return out


@dataclass(frozen=True)
class Describer:
    missing: np.ndarray  # (day, station): simulated rain is blanked here too
    days: Ints
    months: Ints
    pairs: Ints
    pair_km: Floats

    @classmethod
    def of(cls, observed: xr.DataArray, points: Floats) -> "Describer":
        pair_km = pdist(points)
        order = np.argsort(pair_km, kind="stable")[:: len(pair_km) // _MOST_PAIRS + 1]
        pairs = np.array(np.triu_indices(len(points), 1))[:, order]
        months = date_numbers(observed.time) // 100
        return cls(np.isnan(observed.values), day_numbers(observed.time), months, pairs, pair_km[order])

    @property
    def _groups(self) -> tuple[Ints, int]:
        """The pairs' distance bins and their count. Near bins are smaller, as dependence changes fastest there."""
        shares = np.sqrt((np.arange(len(self.pair_km)) + 0.5) / max(len(self.pair_km), 1))
        labels, groups = np.unique((shares * min(_MOST_GROUPS, len(shares) // 8 + 1)).astype(int), return_inverse=True)
        return groups, len(labels)

    @property
    def _chi_pairs(self) -> Ints:
        return np.argsort(np.abs(self.pair_km - _CHI_KM), kind="stable")[: max(len(self.pair_km) // 20, 8)]

    def coords(self) -> dict[str, object]:
        (groups, count), near = self._groups, self.pair_km[self._chi_pairs]
        mean_km = np.bincount(groups, self.pair_km, count) / np.bincount(groups, None, count)
        return {
            "distance": ("distance", mean_km, {"units": "km"}),
            "level": ("level", _LEVELS, {"distance_km": float(near.mean()) if len(near) else np.nan}),
            "spell": ("spell", np.arange(1, _LONGEST_SPELL + 1), {"long_name": "days"}),
            "days": list(_DAYS),
        }

    def describe(self, rain: Floats) -> dict[str, Floats]:
        rain = np.where(self.missing, np.nan, rain)
        known = np.isfinite(rain)
        areal = np.where(known.any(1), np.nansum(rain, 1) / np.maximum(known.sum(1), 1), np.nan)
        both = np.column_stack([rain, areal])
        totals = np.array([series.quantiles(series.running_totals(both, self.days, days), 0.99) for days in _DAYS])
        return {
            "madogram": series.madogram(series.block_maxima(rain, self.months), self.pairs, *self._groups),
            "chi": series.chi(rain, self.pairs[:, self._chi_pairs], _LEVELS),
            "wet_spells": series.spell_survival(rain >= 1, known, self.days, _LONGEST_SPELL),
            "dry_spells": series.spell_survival(rain < 1, known, self.days, _LONGEST_SPELL),
            "total_q99": np.ma.masked_invalid(totals[:, :-1]).mean(1).filled(np.nan),
            "areal_q99": totals[:, -1],
            "q99": totals[0, :-1],
        }


def describe_members(forecast: Forecast, numbers: range, describer: Describer) -> list[dict[str, Floats]]:
    return [describer.describe(rain) for rain in forecast.members(slice(None), numbers)]
