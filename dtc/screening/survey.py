"""One pass over the records, which reduces each gauge to its months, its peaks and its own faults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from dtc.cluster.tasks import compute, shared, task
from dtc.io.cf.rain_units import screen
from dtc.io.gauges.reader import station_blocks
from dtc.numerics.typing import Bools, Floats, Ints
from dtc.screening.findings import DROP, Finding, quantile_along
from dtc.screening.repeats import impossible_amounts, repeated_codes, stuck_runs
from dtc.screening.timeline import Timeline

_COMPLETE_DAYS = 20  # for a month's total and maximum to count
_LONGEST_GAP_DAYS = 14  # that an observer might make up in one reading
_LEAST_RANK = 3


class _Block(NamedTuple):
    observed: Ints
    total: Floats
    maximum: Floats
    wet_weekdays: Ints
    peaks: pd.DataFrame
    findings: list[Finding]


@dataclass(frozen=True)
class Survey:
    """Gauges are numbered in the order of their names, so that no finding depends on the order of the input."""

    timeline: Timeline
    names: np.ndarray
    rows: Ints  # (gauge): its row in the input
    observed: Ints  # (gauge, month): the steps that have a value
    total: Floats  # (gauge, month); NaN for an incomplete month
    maximum: Floats
    wet_weekdays: Ints  # (gauge, year, day of the week)
    peaks: pd.DataFrame  # each month's largest step, and all other large ones: gauge, step, month, amount, gap

    @cached_property
    def years(self) -> Floats:
        return years_observed(self.observed, self.timeline)

    @cached_property
    def typical(self) -> Floats:
        """Each gauge's median annual maximum, in mm in one step."""
        return _typical(self.maximum, self.years)

    @cached_property
    def peak_starts(self) -> Ints:
        return np.searchsorted(self.peaks.gauge.to_numpy(), np.arange(len(self.names) + 1))

    def peaks_in(self, finding: Finding) -> slice:
        start, stop = self.peak_starts[finding.gauge : finding.gauge + 2]
        return slice(
            *(start + np.searchsorted(self.peaks.step.to_numpy()[start:stop], [finding.first, finding.last + 1]))
        )

    def is_dropped(self, findings: Sequence[Finding]) -> Bools:
        """Return whether each peak lies within a finding that is dropped."""
        dropped = np.zeros(len(self.peaks), bool)
        for finding in findings:
            if finding.action == DROP:
                dropped[self.peaks_in(finding)] = True
        return dropped

    def without(self, findings: Sequence[Finding]) -> Self:
        """Return the survey less what is dropped. A month with a dropped step has no total or maximum."""
        observed, total, maximum = self.observed.copy(), self.total.copy(), self.maximum.copy()
        for one in findings:
            if one.action == DROP:
                months = slice(self.timeline.month_of(one.first), self.timeline.month_of(one.last) + 1)
                observed[one.gauge, months], total[one.gauge, months], maximum[one.gauge, months] = 0, np.nan, np.nan
        peaks = self.peaks[~self.is_dropped(findings)].reset_index(drop=True)
        return replace(self, observed=observed, total=total, maximum=maximum, peaks=peaks)

    def of_months(
        self, gauge: int | np.integer, months: Sequence[Any] | Ints, check: str, evidence: str, action: str
    ) -> Finding:
        """Return a finding from the first to the last of these months."""
        first, last = months[0], months[-1]
        largest = np.fmax.reduce(self.maximum[gauge, first : last + 1])
        return Finding(int(gauge), *self.timeline.steps_of(first, last), largest, check, evidence, action)


def years_observed(observed: Ints, timeline: Timeline) -> Floats:
    """Return the length of each record in years or, where a gauge is read in some months only, in seasons."""
    days = np.stack([observed[:, timeline.calendar_months == month].sum(1) for month in range(12)], 1)
    days = days / timeline.steps_a_day
    n_months = (days > 0.1 * days.max(1, keepdims=True)).sum(1)
    return days.sum(1) / (30.44 * np.maximum(n_months, 1))


def _typical(maximum: Floats, years: Floats) -> Floats:
    """Return the amount that is exceeded log(2) times a year. A short record's comes from its third largest."""
    ordered = -np.sort(-maximum, axis=1)
    wanted = np.log(2) * years + 0.5
    rank = np.clip(wanted.round(), _LEAST_RANK, None).astype(int)
    found = np.take_along_axis(ordered, np.minimum(rank, ordered.shape[1])[:, None] - 1, 1)[:, 0]
    return np.where(found > 0, found * np.maximum(rank / wanted, 1) ** 0.3, np.nan)


def survey_of(gauges: xr.Dataset) -> tuple[Survey, list[Finding]]:
    """Return the survey, and the findings that need no other gauge."""
    timeline, names = Timeline.of(gauges.time), gauges.station.values.astype(str)
    rows = np.argsort(names, kind="stable")
    numbers = np.split(np.argsort(rows), np.cumsum(gauges.precip.chunksizes["station"])[:-1])
    in_graph = shared(timeline)
    tasks = [task(_block, block, own, in_graph) for block, own in zip(station_blocks(gauges), numbers, strict=True)]
    blocks = compute(tasks, "Screening gauges")
    observed, total, maximum, weekdays = (np.concatenate([one[part] for one in blocks])[rows] for part in range(4))
    peaks = pd.concat([one.peaks for one in blocks]).sort_values(["gauge", "step"], ignore_index=True)
    survey = Survey(timeline, names[rows], rows, observed, total, maximum, weekdays, peaks)
    return survey, [finding for one in blocks for finding in one.findings]


def _block(raw: Floats, numbers: Ints, timeline: Timeline) -> _Block:
    amounts, starts = screen(raw, timeline.step)[0], timeline.month_starts
    is_observed = np.isfinite(amounts)
    observed = np.add.reduceat(is_observed, starts, axis=1, dtype=np.int32)
    largest = np.fmax.reduceat(amounts, starts, axis=1)
    total = np.add.reduceat(np.where(is_observed, amounts, 0), starts, axis=1)
    is_complete = observed >= _COMPLETE_DAYS * timeline.steps_a_day
    total, maximum = (np.where(is_complete, one, np.nan).astype(np.float32) for one in (total, largest))
    # Bad values can raise the typical maximum, but hardly the upper quartile of the months.
    floors = np.fmin(_typical(maximum, years_observed(observed, timeline)), 1.5 * quantile_along(maximum, 0.75, 1))
    findings: list[Finding] = []
    peaks = []
    for row, gauge in enumerate(numbers):
        findings += impossible_amounts(gauge, raw[row], amounts[row], timeline)
        findings += stuck_runs(gauge, amounts[row], timeline)
        findings += repeated_codes(gauge, amounts[row], floors[row]) if floors[row] > 0 else []
        peaks.append(_peaks(gauge, amounts[row], largest[row], floors[row], timeline))
    columns = dict(
        zip(("gauge", "step", "month", "gap", "amount"), map(np.concatenate, zip(*peaks, strict=True)), strict=True)
    )
    return _Block(observed, total, maximum, _wet_weekdays(amounts, timeline), pd.DataFrame(columns), findings)


def _peaks(gauge: int, amounts: Floats, largest: Floats, floor: float, timeline: Timeline) -> tuple[np.ndarray, ...]:
    steps = np.flatnonzero(amounts > 0)
    months = timeline.month_of(steps)
    tops = np.flatnonzero(amounts[steps] == largest[months])
    is_kept = amounts[steps] > max(floor, 0)
    is_kept[tops[np.unique(months[tops], return_index=True)[1]]] = True
    steps, months = steps[is_kept], months[is_kept]

    observed = np.flatnonzero(np.isfinite(amounts))
    before = observed[np.maximum(np.searchsorted(observed, steps) - 1, 0)]
    gap = np.maximum((timeline.minute[steps] - timeline.minute[before]) // timeline.step - 1, 0)
    gap[gap > _LONGEST_GAP_DAYS * timeline.steps_a_day] = 0
    return *(one.astype(np.int32) for one in (np.full(len(steps), gauge), steps, months, gap)), amounts[steps]


def _wet_weekdays(amounts: Floats, timeline: Timeline) -> Ints:
    """Count the wet days of each year by the day of the week. A logger keeps no weekend, so finer steps have none."""
    n_years = len(timeline.year_starts)
    if timeline.steps_a_day > 1 or not timeline.has_weekdays:
        return np.zeros((len(amounts), n_years, 7), np.int16)
    row, step = np.nonzero(amounts > 0)
    year = np.searchsorted(timeline.month_starts[timeline.year_starts], step, side="right") - 1
    cells = (row * n_years + year) * 7 + timeline.weekday_of(step)
    return np.bincount(cells, minlength=len(amounts) * n_years * 7).reshape(-1, n_years, 7).astype(np.int16)
