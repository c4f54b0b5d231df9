"""Checks of whole gauges: one that duplicates another, and one that is discordant with its neighbours."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dtc.numerics.typing import Floats, Ints
from dtc.screening.findings import DROP, REVIEW, Finding, best_spans, quantile_along
from dtc.screening.neighbours import Neighbours
from dtc.screening.survey import Survey

_SAME_MM = 0.13  # half of a hundredth of an inch
_MATCH, _MISMATCH, _LEAST_GAIN = 3.0, -2.0, 24.0  # log likelihood ratios of a month, and the least of a span
_SAME_SITE_KM = 5.0
_REVIEW_FACTOR, _DROP_FACTOR = 2.0, 5.0  # beyond every neighbour; real rain shadows reach the first
_PLAUSIBLE_MM = 6.0, 400.0  # of the median annual maximum of a day; only a desert has less
_LEAST_SUPPORT = 0.3  # of what is usual nearby


def duplicates(survey: Survey, points: Floats) -> Iterator[tuple[Finding, int]]:
    """Find the gauges whose months have another's maxima and totals. The shorter record is the copy."""
    for one, other in _pairs_with_equal_peaks(survey):
        maxima, totals = survey.maximum[[one, other]], survey.total[[one, other]]
        is_same = (np.ptp(maxima, axis=0) <= _SAME_MM) & (np.ptp(totals, axis=0) <= 0.3 + 0.004 * totals[0])
        is_telling = totals.max(0) > np.maximum(1.5 * maxima.max(0), 10)  # a month of several falls
        gain, first, last = best_spans(np.where(is_telling, np.where(is_same, _MATCH, _MISMATCH), 0.0))
        if gain < _LEAST_GAIN:
            continue
        while first > 0 and is_same[first - 1]:
            first -= 1
        while last + 1 < len(is_same) and is_same[last + 1]:
            last += 1
        original, copy = (one, other) if survey.observed[one].sum() >= survey.observed[other].sum() else (other, one)
        km = np.linalg.norm(points[one] - points[other])
        where = f", {km:.0f} km away" if np.isfinite(km) else ""
        evidence = (
            f"The totals and maxima of {is_same[first : last + 1].sum():,} months equal those of "
            f"{survey.names[original]}{where}, so one record counts twice."
        )
        # Of two distant gauges, either may be the one with the wrong place.
        yield (
            survey.of_months(copy, (first, last), "duplicate", evidence, DROP if km <= _SAME_SITE_KM else REVIEW),
            original,
        )


def _pairs_with_equal_peaks(survey: Survey) -> Ints:
    """Return the pairs that often have the same peak within a day. Sorting finds them without trying every pair."""
    peaks = survey.peaks[survey.peaks.amount > 0.2 * survey.typical[survey.peaks.gauge]]
    day, amount, gauge = survey.timeline.day_of(peaks.step.to_numpy()), peaks.amount.to_numpy(), peaks.gauge.to_numpy()
    pairs = []
    for shift in (0, 1):
        keys = (day + shift) // 2 * 10_000.0 + amount
        order = np.argsort(keys, kind="stable")
        keys, gauges = keys[order], gauge[order].astype(np.int64)
        for lag in (1, 2, 3):
            found = np.sort([gauges[:-lag], gauges[lag:]], axis=0)[:, keys[lag:] - keys[:-lag] <= _SAME_MM]
            pairs.append((found[0] * len(survey.names) + found[1])[found[0] < found[1]])
    found, counts = np.unique(np.concatenate(pairs), return_counts=True)
    return np.column_stack(np.divmod(found[counts >= 8], len(survey.names)))


def _whole_record(survey: Survey, gauge: np.integer, evidence: str, action: str) -> Finding:
    return survey.of_months(gauge, np.flatnonzero(survey.observed[gauge]), "discordant", evidence, action)


def discordant_levels(survey: Survey, neighbours: Neighbours) -> Iterator[Finding]:
    """Find the gauges whose heavy rain is far above, or far below, that of all but one of their neighbours."""
    typical = np.where(survey.years >= 3, survey.typical, np.nan)
    nearby = neighbours.of_each(typical)
    count = np.isfinite(nearby).sum(1)
    # One neighbour may share the fault.
    lowest, highest = (
        np.take_along_axis(sign * np.sort(sign * nearby, 1), (count > 3)[:, None] * 1, 1)[:, 0] for sign in (1, -1)
    )
    beyond = np.maximum(typical / highest, lowest / typical)
    for gauge in np.flatnonzero((count >= 2) & (beyond >= _REVIEW_FACTOR)):
        evidence = (
            f"Its median annual maximum is {typical[gauge]:.3g} mm, and its neighbours' are from "
            f"{np.nanmin(nearby[gauge]):.3g} to {np.nanmax(nearby[gauge]):.3g} mm. Unless the terrain explains that, "
            "check its unit and its coordinates."
        )
        is_certain = count[gauge] >= 3 and beyond[gauge] >= _DROP_FACTOR
        yield _whole_record(survey, gauge, evidence, DROP if is_certain else REVIEW)


def implausible_units(survey: Survey) -> Iterator[Finding]:
    """Find the gauges whose heavy rain fits no climate on Earth, which neighbours in the same wrong unit would hide."""
    daily = survey.typical / survey.timeline.in_a_step(1.0)
    is_seldom_dry = (survey.total > 0).sum(1) > 0.8 * np.isfinite(survey.total).sum(1)
    is_implausible = (daily > _PLAUSIBLE_MM[1]) | ((daily < _PLAUSIBLE_MM[0]) & is_seldom_dry)
    for gauge in np.flatnonzero(is_implausible & (survey.years >= 3)):
        evidence = f"Its median annual maximum is {survey.typical[gauge]:.3g} mm, which is implausible. Check its unit."
        yield _whole_record(survey, gauge, evidence, REVIEW)


def discordant_dates(survey: Survey, neighbours: Neighbours, events: pd.DataFrame) -> Iterator[Finding]:
    """Find the gauges whose heavy days are dry nearby, in a network where that is unusual."""
    groups = events.dropna(subset="support").groupby("gauge").support
    support = groups.median().where(groups.count() >= 20).reindex(range(len(survey.names))).to_numpy()
    usual = quantile_along(neighbours.of_each(support), 0.5, 1)
    for gauge in np.flatnonzero((support < _LEAST_SUPPORT * usual) & (usual > 0.2)):
        evidence = (
            f"On its wettest days, its neighbours have only {support[gauge] / usual[gauge]:.0%} of the rain that they "
            "have on each other's. Check its coordinates and its dates."
        )
        yield _whole_record(survey, gauge, evidence, REVIEW)
