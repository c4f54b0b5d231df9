"""What each finding does to its gauge's 100-year depth, by a quick fit to that gauge's own peaks."""

from collections.abc import Sequence

import numpy as np

from dtc.numerics.typing import Floats, Ints
from dtc.screening.findings import DROP, Finding
from dtc.screening.survey import Survey

_PERIOD, _PEAKS_A_YEAR, _LEAST_PEAKS = 100, 3, 8
_SHAPE_MEAN, _SHAPE_SD = 0.1, 0.15  # a prior that steadies a short record
_RATIOS = np.sinh(np.linspace(-1.05, 3.0, 48))  # shape over scale, in units of one over the median excess


def effects(survey: Survey, findings: Sequence[Finding]) -> Floats:
    """Return by how many per cent each finding's values raise the depth, with all else that is dropped left out."""
    timeline = survey.timeline
    steps, months, amounts = (survey.peaks[name].to_numpy() for name in ("step", "month", "amount"))
    # How many of the dropped findings cover each peak and each month.
    peak_drops, month_drops = np.zeros(len(steps), int), np.zeros(survey.observed.shape, np.int16)

    def whole_months(finding: Finding) -> np.ndarray:
        return (timeline.month_starts >= finding.first) & (timeline.month_ends <= finding.last)

    for one in findings:
        if one.action == DROP:
            peak_drops[survey.peaks_in(one)] += 1
            month_drops[one.gauge] += whole_months(one)

    found = np.full(len(findings), np.nan)
    for index, one in enumerate(findings):
        own, is_drop = slice(*survey.peak_starts[one.gauge : one.gauge + 2]), one.action == DROP
        in_span, in_months = (steps[own] >= one.first) & (steps[own] <= one.last), whole_months(one)
        is_used = peak_drops[own] == in_span * is_drop
        years = survey.observed[one.gauge] * (survey.years[one.gauge] / max(survey.observed[one.gauge].sum(), 1))
        years = np.where(month_drops[one.gauge] == in_months * is_drop, years, 0)
        lost_share = 1.0
        if one.weekday is not None:  # its amounts hold the rain of about three days in seven
            in_span, lost_share = in_span & (timeline.weekday_of(steps[own]) == one.weekday), 3 / 7
        extra = np.array([one.amount] if one.check == "impossible" else [])  # which is no peak
        with_it = _depth(np.append(_monthly(amounts[own], months[own], is_used), extra), years.sum())
        rest = _monthly(amounts[own], months[own], is_used & ~in_span)
        found[index] = 100 * (with_it / _depth(rest, years.sum() - lost_share * years[in_months].sum()) - 1)
    return found


def _monthly(amounts: Floats, months: Ints, is_used: np.ndarray) -> Floats:
    """Decluster by keeping each month's largest."""
    amounts, starts = amounts[is_used], np.flatnonzero(np.diff(months[is_used], prepend=-1))
    return np.maximum.reduceat(amounts, starts) if len(amounts) else amounts


def _depth(peaks: Floats, years: float) -> float:
    """Fit a generalised Pareto distribution by averaging its profile likelihood, as in Zhang and Stephens (2009)."""
    count = min(round(_PEAKS_A_YEAR * years), len(peaks) - 1)
    if count < _LEAST_PEAKS:
        return np.nan
    ordered = np.sort(peaks)
    threshold, excess = ordered[-count - 1], ordered[-count:] - ordered[-count - 1]
    if not (unit := np.median(excess)) > 0:
        return np.nan
    ratios = _RATIOS[-unit / excess[-1] < _RATIOS] / unit
    shapes = np.log1p(ratios[:, None] * excess).mean(1)
    log_weights = count * (np.log(ratios / shapes) - shapes) - ((shapes - _SHAPE_MEAN) / _SHAPE_SD) ** 2 / 2
    levels = np.expm1(shapes * np.log(_PERIOD * count / years)) / ratios
    return float(threshold + np.average(levels, weights=np.exp(log_weights - log_weights.max())))
