"""Checks of months and years: a change of unit or level, false zeros, and weekends that were not read."""

import calendar
from collections.abc import Iterator

import numpy as np

from dtc.numerics.typing import Bools, Floats
from dtc.screening.findings import DROP, REVIEW, Finding, best_spans, quantile_along
from dtc.screening.neighbours import Neighbours
from dtc.screening.survey import Survey

_SHIFTS = np.log([1.6, 1 / 1.6, 2.5, 1 / 2.5, 10, 1 / 10])
_LEAST_GAIN = 25.0  # the log likelihood ratio at which a span is reported
_MOST_GAIN_A_MONTH = 4.0  # so that one storm or one dry month is no change of level
_LEAST_FACTOR, _LEAST_LONE_FACTOR = 1.5, 2.2  # without neighbours, a drought could explain less
_DROP_FACTOR, _DROP_LONE_FACTOR = 4.0, 8.0
_WORLD_MONTHLY_MM = 18.0  # a month's wettest day at a middling gauge
_UNITS = {
    25.4: "inches for mm",
    10.0: "cm for mm, or mm for tenths",
    100.0: "a lost decimal point",
    2.54: "inches for cm",
    3.94: "hundredths of an inch for mm",
}
_MOST_CHANGES = 4
_LEAST_CORRELATION = 0.25
_REVIEW_SURPRISE, _DROP_SURPRISE, _DROP_LONE_SURPRISE = 9.0, 20.0, 60.0  # of dry months: minus the log of their chance


def _by_calendar_month(values: Floats, survey: Survey) -> Floats:
    """Return the mean of each calendar month, laid along the months."""
    months = survey.timeline.calendar_months
    one_hot = months[:, None] == np.arange(12)
    with np.errstate(invalid="ignore"):
        return ((np.nan_to_num(values) @ one_hot) / (np.isfinite(values).astype(float) @ one_hot))[:, months]


def _log_maxima(survey: Survey) -> tuple[Floats, Floats]:
    """Return the logs of the monthly maxima, and their departures from the calendar month's mean."""
    logs = np.log(np.where(survey.maximum > 0, survey.maximum, np.nan))
    return logs, (logs - _by_calendar_month(logs, survey)).astype(np.float32)


def shares_weather(survey: Survey, neighbours: Neighbours) -> Bools:
    """Return whether each gauge's wet months are its neighbours' too. If not, their dry days prove nothing."""
    own = _log_maxima(survey)[1]
    nearby = neighbours.median(own)
    both = np.isfinite(own + nearby)
    own, nearby = np.where(both, own, 0), np.where(both, nearby, 0)
    correlation = (own * nearby).sum(1) / np.sqrt((own**2).sum(1) * (nearby**2).sum(1) + 1e-9)
    return np.asarray((correlation > _LEAST_CORRELATION) | (both.sum(1) < 24))


def changes_of_level(survey: Survey, neighbours: Neighbours) -> Iterator[Finding]:
    """Find spans in which a gauge's monthly maxima shift by a factor, against its neighbours if it has any."""
    logs, anomalies = _log_maxima(survey)
    shared_weather, nearby_logs = neighbours.median(anomalies, least=2), neighbours.median(logs, least=2)
    for gauge, residuals in enumerate(anomalies - np.nan_to_num(shared_weather)):
        for _ in range(_MOST_CHANGES):
            if (span := _shifted_span(residuals)) is None:
                break
            inside = np.zeros(len(residuals), bool)
            inside[span] = True
            sides = [side & np.isfinite(residuals) for side in (inside, ~inside)]
            is_compared = all(np.isfinite(nearby_logs[gauge, side]).mean() > 0.5 for side in sides)
            expected = nearby_logs[gauge] if is_compared else np.log(survey.timeline.in_a_step(_WORLD_MONTHLY_MM))
            misfits = [abs(np.nanmedian((logs[gauge] - expected)[side])) for side in sides]
            size = np.exp(abs(np.median(residuals[sides[0]]) - np.median(residuals[sides[1]])))
            # A site can differ from its neighbours by a small factor for good reason, so then the shorter part is odd.
            is_span_wrong = misfits[0] >= misfits[1] if size >= _LEAST_LONE_FACTOR else sides[0].sum() < sides[1].sum()
            wrong, right = sides if is_span_wrong else sides[::-1]
            factor = np.exp(np.median(residuals[wrong]) - np.median(residuals[right]))
            if size < (_LEAST_FACTOR if is_compared else _LEAST_LONE_FACTOR):
                break
            limit = _DROP_FACTOR if is_compared else _DROP_LONE_FACTOR
            is_certain = min(size, np.exp(max(misfits))) >= limit and wrong.sum() >= 6
            evidence = _change_in_words(factor, is_compared)
            before = np.arange(len(wrong)) < span.stop
            for months in map(np.flatnonzero, (wrong & before, wrong & ~before)):
                if len(months) >= (1 if is_certain else 6):
                    yield survey.of_months(gauge, months, "level", evidence, DROP if is_certain else REVIEW)
            residuals = np.where(wrong, np.nan, residuals)


def _shifted_span(residuals: Floats) -> slice | None:
    values = residuals[np.isfinite(residuals)]
    if len(values) < 18:
        return None
    variance = max(1.05 * np.median(np.abs(np.diff(values))), 0.2) ** 2  # from differences, which a shift hardly moves

    def gains(level: float, shift: Floats | np.floating) -> Floats:
        return np.clip(shift * (residuals - level - shift / 2) / variance, -_MOST_GAIN_A_MONTH, _MOST_GAIN_A_MONTH)

    spans = best_spans(gains(float(np.median(values)), _SHIFTS[:, None]))
    gain, first, last = (part[spans.gain.argmax()] for part in spans)
    for _ in range(2):  # with the levels that the span shows, its ends come out sharper
        inside, outside = residuals[first : last + 1], np.delete(residuals, slice(first, last + 1))
        if gain < _LEAST_GAIN or np.isfinite(outside).sum() < 6:
            return None
        level = float(np.nanmedian(outside))
        gain, first, last = best_spans(gains(level, np.nanmedian(inside) - level))
    # A change of unit that stops a month or two short of the record's end has only met some dry months.
    first = 0 if np.isfinite(residuals[:first]).sum() <= 2 else first
    last = len(residuals) - 1 if np.isfinite(residuals[last + 1 :]).sum() <= 2 else last
    has_rest = np.isfinite(np.delete(residuals, slice(first, last + 1))).sum() >= 6
    return slice(first, last + 1) if gain >= _LEAST_GAIN and has_rest else None


def _change_in_words(factor: float, is_compared: bool) -> str:
    size = max(factor, 1 / factor)
    how = f"{size:.3g} times {'larger' if factor > 1 else 'smaller'}"
    against = ", measured against its neighbours" if is_compared else ""
    ratio = min(_UNITS, key=lambda one: abs(np.log(size / one)))
    is_unit = abs(np.log(size / ratio)) < 0.2
    cause = f"a change of unit, such as {_UNITS[ratio]}" if is_unit else "a new unit, site or instrument"
    return f"The monthly maxima are {how} than in the rest of the record{against}. That suggests {cause}."


def false_zeros(survey: Survey, neighbours: Neighbours) -> Iterator[Finding]:
    """Find runs of rainless months at times of year when the gauge is seldom dry, and its neighbours were wet."""
    total, months = survey.total, survey.timeline.calendar_months
    is_dry = np.where(np.isfinite(total), total == 0, np.nan)
    nearby_total, nearby_dry = neighbours.median(total), neighbours.median(_by_calendar_month(is_dry, survey))
    nearby_usual = _by_calendar_month(nearby_total, survey)
    for gauge in np.flatnonzero((total == 0).sum(1) >= 2):
        known = np.flatnonzero(np.isfinite(total[gauge]))
        edges = np.flatnonzero(np.diff(np.r_[0, is_dry[gauge, known], 0])).reshape(-1, 2)
        for start, stop in edges[np.diff(edges)[:, 0] >= 2]:
            run, rest = known[start:stop], np.delete(known, slice(start, stop))
            counts = np.bincount(months[rest], minlength=12)[months[run]]
            dry_counts = np.bincount(months[rest], is_dry[gauge, rest], 12)[months[run]]
            # The neighbours' climate counts for two years, and speaks for a gauge that never has rain.
            chance = (dry_counts + 2 * np.nan_to_num(nearby_dry[gauge, run], nan=0.3) + 0.1) / (counts + 2.1)
            nearby = nearby_total[gauge, run]
            is_compared = np.isfinite(nearby).mean() > 0.5
            is_telling = nearby > np.maximum(0.5 * nearby_usual[gauge, run], 10) if is_compared else counts >= 5
            surprise = -np.log(chance[is_telling]).sum()
            if surprise >= _REVIEW_SURPRISE:
                evidence = f"There is no rain at all in {len(run)} months, at times of year that are seldom dry here."
                evidence += f" The neighbours had {np.nansum(nearby):,.0f} mm." if is_compared else ""
                action = DROP if surprise >= (_DROP_SURPRISE if is_compared else _DROP_LONE_SURPRISE) else REVIEW
                yield survey.of_months(gauge, run, "zeros", evidence, action)


def unread_weekends(survey: Survey) -> Iterator[Finding]:
    """Find years in which one or two days of the week are seldom wet, and the next day is wet too often."""
    patterns = [(reading, skipped) for skipped in (1, 2) for reading in range(7)]
    shares = np.ones((len(patterns), 7))
    for row, (reading, skipped) in zip(shares, patterns, strict=True):
        row[reading], row[np.arange(reading - skipped, reading)] = 1 + 0.4 * skipped, 0.25
    log_ratios = np.log(7 * shares / shares.sum(1, keepdims=True))
    spans = best_spans((survey.wet_weekdays @ log_ratios.T).transpose(0, 2, 1))
    year_starts = np.append(survey.timeline.year_starts, len(survey.timeline.months))
    for gauge in np.flatnonzero(spans.gain.max(1) >= _LEAST_GAIN):
        best = spans.gain[gauge].argmax()
        (reading, skipped), first, last = patterns[best], spans.first[gauge, best], spans.last[gauge, best]
        counts, unread = survey.wet_weekdays[gauge, first : last + 1].sum(0), np.arange(reading - skipped, reading)
        usual = quantile_along(counts[shares[best] == 1].astype(float), 0.5, 0)
        if counts[reading] > 1.1 * usual:
            evidence = (
                f"Of the wet days, {counts[reading]:,} are {calendar.day_name[reading]}s, but only "
                + " and ".join(f"{counts[day]:,} {calendar.day_name[day]}s" for day in unread)
                + f", against about {usual:,.0f} for each other day. Totals of several days pass for one day's rain."
            )
            months = year_starts[first], year_starts[last + 1] - 1
            yield survey.of_months(gauge, months, "weekend", evidence, REVIEW)._replace(weekday=reading)
