"""Checks of single large amounts: unsupported values, decimal slips, keyed codes, and totals over a gap.

The odds that an amount is an error come from a logistic regression on seven features. Most are relative to the
gauge's own climate and to how well its neighbours usually agree with it, so that they carry over to other networks.
`tools/fit_screening.py` makes the coefficients.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dtc.numerics.typing import Bools, Floats
from dtc.screening.findings import DROP, KEEP, REVIEW, Finding, quantile_along
from dtc.screening.neighbours import NearbyRain, Neighbours
from dtc.screening.repeats import is_code
from dtc.screening.survey import Survey

INTERCEPT = -6.6
COEFFICIENTS = {
    "disagreement": 1.3,
    "log_seasonal_size": 3.4,
    "log_size": 2.3,
    "is_round": 2.1,
    "log_km": -1.2,
    "log_extreme_nearby": -2.4,
    "log_typical": 0.9,  # dry climates and short steps have heavier tails
}
DROP_LOG_ODDS, REVIEW_LOG_ODDS = 2.0, -1.5
LEAST_SIZE, _LEAST_REVIEWED = 2.0, 1.5  # in median annual maxima. A smaller error hardly moves a design depth.
_LONE_REVIEW_SIZE, _LONE_OUTLIER_SIZE = 3.0, 5.0  # true extremes often reach the first, and seldom the second
_UNNATURAL_SIZE, _HUGE_MM = 15.0, 400.0  # a desert's record can exceed the first alone
_DESERT_MM = 12.0  # a median annual maximum, of a day, below those to which the odds were fitted
_SOUND_YEARS, _SOUND_NEIGHBOURS, _DOUBT = 8, 3, 2.0  # with fewer of either, a drop needs this much more log odds
_USUAL_RATIO, _USUAL_SPREAD, _PRIOR_DAYS = 0.5, 0.7, 5  # of the log ratio to the neighbours, where few days show them
_LARGEST_SHOWN = 3


def heavy_peaks(survey: Survey) -> pd.DataFrame:
    """Return the peaks that are heavy for their time of year, with their size in two units of the gauge's own."""
    calendar = survey.timeline.calendar_months
    seasons = [survey.maximum[:, np.abs((calendar - month + 6) % 12 - 6) <= 1] for month in range(12)]
    peaks = survey.peaks.assign(calendar_month=calendar[survey.peaks.month], is_round=_is_round(survey))
    typical = survey.typical[peaks.gauge]

    def seasonal(share: float) -> Floats:
        levels = np.stack([quantile_along(season, share, 1) for season in seasons], 1)
        return np.fmax(levels[peaks.gauge, peaks.calendar_month], 0.15 * typical)

    peaks = peaks.assign(
        size=peaks.amount / typical, seasonal_size=peaks.amount / np.fmin(seasonal(0.9), 1.5 * typical)
    )
    return peaks[peaks.amount > np.minimum(seasonal(0.75), typical)].reset_index(drop=True)


def _is_round(survey: Survey) -> Bools:
    """Return whether each peak lacks the last digit that its gauge usually has, as after a decimal slip."""
    amounts, gauge = survey.peaks.amount.to_numpy(), survey.peaks.gauge.to_numpy()

    def is_multiple(grain: float, tolerance: float) -> tuple[Bools, Bools]:
        found = np.abs(amounts - grain * np.round(amounts / grain)) < tolerance
        return found, np.bincount(gauge, found)[gauge] > 0.6 * np.bincount(gauge)[gauge]

    is_round = np.zeros(len(amounts), bool)
    for grain, tolerance in ((1.0, 0.006), (10.0, 0.006), (2.54, 0.051), (25.4, 0.051)):  # inches are kept to 0.1 mm
        is_coarse, is_usually_coarse = is_multiple(grain, tolerance)
        _, is_usually_fine = is_multiple(grain / 10, tolerance)
        is_round |= is_coarse & is_usually_fine & ~is_usually_coarse
    return is_round


def with_features(events: pd.DataFrame, rain: NearbyRain, survey: Survey, neighbours: Neighbours) -> pd.DataFrame:
    """Add the regression's features, and `log_odds`, which is NaN where no neighbour has a value."""
    sizes, count = rain.most / survey.typical[rain.gauge], np.isfinite(rain.most).sum(1)
    # Two keying errors on one day must not vouch for each other.
    sizes[(sizes > _UNNATURAL_SIZE) & (rain.most > survey.timeline.in_a_step(_HUGE_MM))] = 0
    weights = np.nan_to_num(1 / (rain.km + 10))
    with np.errstate(invalid="ignore"):
        support, gap_share = (np.nansum(one * weights, 1) / weights.sum(1) for one in (sizes, rain.gap_share))
        near_km = np.nansum(rain.km[:, :3], 1) / np.minimum(count, 3)
    events = events.assign(n_nearby=count, support=support, gap_share=gap_share)
    ratio = np.log(events["size"] / (support + 0.05))
    usual, spread = _usual_ratios(events.assign(ratio=ratio).dropna(subset="ratio"), len(survey.names))
    pooled = neighbours.median(spread)  # a percentile of one gauge alone is too noisy
    spread = np.where(np.isnan(pooled), spread, pooled)
    at = events.gauge, events.calendar_month
    events = events.assign(
        disagreement=(ratio - usual[at]) / (spread[at] + 0.2),
        log_seasonal_size=np.log(events.seasonal_size),
        log_size=np.log(events["size"]),
        is_round=events.is_round | is_code(events.amount.to_numpy()),
        log_typical=np.log(np.clip(survey.typical[events.gauge], 15, 100) / 60),
        log_km=np.log(near_km + 10),
        log_extreme_nearby=np.log(np.maximum(np.fmax.reduce(sizes, axis=1), 1.0)),
    )
    return events.assign(log_odds=INTERCEPT + sum(weight * events[name] for name, weight in COEFFICIENTS.items()))


def _usual_ratios(events: pd.DataFrame, n_gauges: int) -> tuple[Floats, Floats]:
    """Return the median of the log ratio, and its 90th percentile's excess over that, by gauge and calendar month.

    Summer showers often miss the neighbours, and winter fronts seldom do.
    """
    cells = np.concatenate([12 * events.gauge + (events.calendar_month + shift) % 12 for shift in (-1, 0, 1)])
    groups, every = pd.Series(np.tile(events.ratio, 3)).groupby(cells), range(12 * n_gauges)
    count = groups.count().reindex(every, fill_value=0).to_numpy()
    median, high = (groups.quantile(share).reindex(every, fill_value=0).to_numpy() for share in (0.5, 0.9))
    usual, spread = (
        ((count * found + _PRIOR_DAYS * prior) / (count + _PRIOR_DAYS)).reshape(-1, 12)
        for found, prior in ((median, _USUAL_RATIO), (high - median, _USUAL_SPREAD))
    )
    return usual, spread


def large_amounts(events: pd.DataFrame, rain: NearbyRain, survey: Survey) -> Iterator[Finding]:
    """Find the large amounts that are likely errors, and describe the largest of each gauge that stands alone."""
    is_lone = events.groupby("gauge").n_nearby.transform("max") == 0
    is_shown = is_lone & (events.groupby("gauge").amount.rank(method="first", ascending=False) <= _LARGEST_SHOWN)
    for event in events[(events["size"] > _LEAST_REVIEWED) | is_shown].itertuples():
        action = _action(event, survey)
        if action != KEEP or is_shown[event.Index]:
            check, evidence = _described(event, rain, survey)
            yield Finding(event.gauge, event.step, event.step, event.amount, check, evidence, action)


def _action(event: Any, survey: Survey) -> str:
    if event.size <= _LEAST_REVIEWED:
        return KEEP
    if _is_certain(event, survey):
        return DROP
    if not event.n_nearby:
        return REVIEW if event.size > _LONE_REVIEW_SIZE else KEEP
    is_short = survey.years[event.gauge] < 3  # too short to show what is heavy at the gauge
    return REVIEW if event.log_odds > (DROP_LOG_ODDS + 1 if is_short else REVIEW_LOG_ODDS) else KEEP


def _is_certain(event: Any, survey: Survey) -> bool:
    nearby_size = np.exp(event.log_extreme_nearby)
    if event.size <= LEAST_SIZE or nearby_size > max(LEAST_SIZE, event.size / 8):
        return False
    is_huge = event.amount > survey.timeline.in_a_step(_HUGE_MM)
    if is_huge and (event.size > _UNNATURAL_SIZE or (is_code(event.amount) and event.size > 5)):
        return True
    if not event.n_nearby or survey.typical[event.gauge] < survey.timeline.in_a_step(_DESERT_MM):
        return False
    # A great storm's centre can pass between the gauges, so any extreme nearby is a reason to hesitate.
    doubts = [survey.years[event.gauge] < _SOUND_YEARS, event.n_nearby < _SOUND_NEIGHBOURS, nearby_size > 1]
    return bool(event.log_odds > DROP_LOG_ODDS + _DOUBT * sum(map(int, doubts)))


def _described(event: Any, rain: NearbyRain, survey: Survey) -> tuple[str, str]:
    evidence = f"It is {event.size:.1f} times the gauge's median annual maximum of {event.amount / event.size:.3g} mm. "
    if event.n_nearby:
        most, km = rain.most[event.Index], rain.km[event.Index]
        check = "unsupported"
        evidence += (
            f"Within a day of it, the nearest gauge ({km[0]:.0f} km) had at most {most[0]:.3g} mm, and none of "
            f"the {event.n_nearby} within {np.nanmax(km):.0f} km had over {np.nanmax(most):.3g} mm."
        )
    else:
        check = "outlier" if event.size > _LONE_OUTLIER_SIZE else "largest"
        evidence += "No neighbour that shares its weather has a value with which to confirm it."
    if is_code(event.amount):
        return "code", f"{evidence} It looks like a code for missing data."
    tenth_is_likely = 0.02 < event.support / event.size < 0.25 if event.n_nearby else check == "outlier"
    if event.is_round and event.size > _LONE_REVIEW_SIZE and tenth_is_likely:
        return "decimal", f"{evidence} It lacks the gauge's usual last digit, so it may be {event.amount / 10:.4g} mm."
    return check, evidence


def totals_over_gaps(events: pd.DataFrame, survey: Survey) -> Iterator[Finding]:
    """Find heavy amounts that follow missing steps, unless the neighbours show that the gap was dry."""
    gap_days = events.gap // survey.timeline.steps_a_day
    # A day's difference may be only the hour of reading, and the neighbours are compared by the day.
    is_confirmed = (gap_days >= 2) & (events.gap_share > 0.5)
    is_unchecked = (events.n_nearby == 0) | (survey.timeline.steps_a_day > 1)
    for event in events[(events.gap > 0) & (events["size"] > 0.8) & (is_confirmed | is_unchecked)].itertuples():
        evidence = f"It follows a gap of {survey.timeline.span_in_words(event.gap)}, and may be the total of them all."
        if is_confirmed[event.Index]:
            evidence += f" The neighbours had {event.gap_share:.0%} of that spell's rain during the gap."
        yield Finding(event.gauge, event.step, event.step, event.amount, "accumulation", evidence, REVIEW)
