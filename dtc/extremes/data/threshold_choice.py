"""Choose the threshold by parameter stability, or move the user's to lie between recordable amounts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtc.extremes.data.peaks import Peaks, find_peaks
from dtc.extremes.data.records import MOST_DAYS_CHOSEN, Records
from dtc.extremes.data.threshold_surface import MOST_OF_WET_DAYS, Surface
from dtc.extremes.settings import Settings
from dtc.messages import InputError, note, warn
from dtc.numerics.extremes.gpd_mle import common_shape
from dtc.numerics.extremes.rounding import mid_interval
from dtc.numerics.typing import Floats

_DAYS_A_YEAR = np.geomspace(MOST_DAYS_CHOSEN, 1.0, 7)  # on which the candidates are exceeded, at the average station
_MOST_STATIONS_TRIED = 1000  # more would not sharpen the choice
_LEAST_EXCEEDANCES = 50
# Observers favour round amounts, which moves the estimate by about this much however large the network.
_SHAPE_RIPPLE = 0.01
_PLAUSIBLE_DAYS = (0.25, 30.0)  # a year, on which a user's threshold is exceeded at the average station
_INCH_STEPS_MM = (0.254, 2.54)


def levels_exceeded(records: Records, days_a_year: Floats) -> list[float]:
    """Return distinct mid-interval thresholds, in ascending order, that are exceeded about this often."""
    descending = np.sort(records.tail.amount.to_numpy())[::-1]
    if len(descending) == 0:
        raise InputError("The gauges have no day of rain to choose a threshold from. Check --units and --months.")
    ranks = np.minimum(days_a_year * records.station_years, len(descending) - 1).astype(int)
    step = records.coarse_step
    return sorted({mid_interval(float(descending[rank]), step) for rank in ranks})


def choose_threshold(records: Records, settings: Settings) -> float:
    most = MOST_OF_WET_DAYS * records.n_wet.sum() / records.station_years
    rates = _DAYS_A_YEAR * min(1.0, most / _DAYS_A_YEAR[0])
    enough = rates * records.station_years >= _LEAST_EXCEEDANCES
    candidates = levels_exceeded(records, rates[enough] if enough.any() else rates[:1])
    return candidates[_lowest_stable(records, candidates, settings)]


def choose_days(records: Records, settings: Settings) -> float:
    """Choose the number of days a year on which a threshold that varies by place is exceeded."""
    candidates = _DAYS_A_YEAR.round(1).tolist()
    tried = records.take(np.arange(0, len(records.stations), 1 + len(records.stations) // (_MOST_STATIONS_TRIED + 1)))
    return float(candidates[_lowest_stable(tried, [records.surface(days) for days in candidates], settings)])


def _lowest_stable(records: Records, candidates: Sequence[float | Surface], settings: Settings) -> int:
    """Return the index of the first of these rising thresholds whose regional shape agrees with every higher one's.

    Above a good threshold the shape is stable. The samples are nested, so the variance of a difference of
    two estimates is the difference of their variances.
    """
    careful = replace(settings, rounding="interval")
    shape, error = np.transpose([common_shape(find_peaks(records, level, careful).excesses()) for level in candidates])
    for index in np.flatnonzero(np.isfinite(shape)):
        higher = slice(index + 1, None)
        spread = np.sqrt(np.maximum(error[higher] ** 2 - error[index] ** 2, 0.0) + _SHAPE_RIPPLE**2)
        if not (np.abs(shape[higher] - shape[index]) > 1.96 * spread).any():
            return int(index)
    return 0


def settled_peaks(records: Records, settings: Settings) -> tuple[Peaks, Settings]:
    """Return the peaks, and the settings with their threshold filled in."""
    if settings.threshold is None and records.own_levels is not None:
        days = settings.threshold_days or choose_days(records, settings)
        return find_peaks(records, records.surface(days), settings), replace(settings, threshold_days=days)
    threshold = settle_threshold(records, settings)
    return find_peaks(records, threshold, settings), replace(settings, threshold=threshold)


def settle_threshold(records: Records, settings: Settings) -> float:
    if settings.threshold is None:
        return choose_threshold(records, settings)
    if settings.rounding == "midpoint":
        return mid_interval(settings.threshold, records.coarse_step)
    return settings.threshold


def days_above(records: Records, threshold: float) -> int:
    return int((records.tail.amount > threshold).sum())


def check_threshold(records: Records, threshold: float | None, hours: float = 24.0, count: int | None = None) -> bool:
    """Return whether a threshold that the user gave is plausible. Warn if it is exceeded too often, or hardly ever.

    `hours` is the duration of the amounts. `count` is the `days_above` it, for records that have lost their tail.
    """
    if threshold is None or not records.station_years:
        return True
    count = days_above(records, threshold) if count is None else count
    rate = count / records.station_years
    # Within minutes, even a heavy burst may be less than the amount that makes a day wet.
    is_ordinary = hours >= 1 and count > records.n_wet.sum() / 2
    if rate > _PLAUSIBLE_DAYS[1] or is_ordinary:
        in_inches = np.isclose(records.step.to_numpy()[..., None], _INCH_STEPS_MM).any(-1)
        if np.average(in_inches, weights=records.n_days.to_numpy()) > 0.5 and 0 < threshold < 10:
            remedy = f"The rain was recorded in inches, but a bare number is in mm: for inches, give {threshold:g}in."
        else:
            remedy = "A bare number is in mm. Raise it or add its unit, as in 2.5cm, or let dtc choose the threshold."
        warn(
            f"The threshold of {threshold:g} mm is exceeded on {rate:.0f} days a year, so the fit describes ordinary "
            f"rain and its return levels may be far off. {remedy}"
        )
        return False
    if rate < _PLAUSIBLE_DAYS[0]:
        often = f"exceeded only once in {1 / rate:.0f} years at the average gauge" if count else "never exceeded"
        warn(
            f"The threshold of {threshold:g} mm is {often}, which leaves too few peaks for a reliable fit. Lower it, "
            "check --units, or let dtc choose the threshold."
        )
        return False
    return True


def explain_threshold(settled: Settings, step: float, settings: Settings) -> None:
    """Say how the threshold was set. `step` is the coarse recording step, and `settings` are as the user gave them."""
    if step > 0.1:
        note(f"Many amounts are recorded in steps of {step:g} mm.")
    threshold = settled.threshold
    if threshold is None:
        why = "" if settings.threshold_days else ": the most at which the GPD shape is stable"
        note(f"The threshold varies by place, and is exceeded on about {settled.threshold_days:g} days a year{why}.")
        return
    middle = mid_interval(threshold, step)
    if settings.threshold is None:
        note(f"Chose a threshold of {threshold:g} mm: the lowest above which the GPD shape is stable.")
    elif threshold != settings.threshold:
        note(f"Moved the threshold to {threshold:g} mm, halfway between recordable amounts.")
    elif settings.rounding != "interval" and abs(middle - threshold) > 0.02 * threshold:
        warn(
            f"A threshold of {threshold:g} mm biases the fit to amounts recorded in steps of {step:g} mm. "
            f"Use --threshold={middle:g}, or --rounding=interval."
        )
