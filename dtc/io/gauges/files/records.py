"""Find the interval that each row of one gauge covers, from its format's rule and the spacing of its whole record."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtc.io.cf import intervals, running_totals, zones
from dtc.io.cf.accumulation import DAY, assumed_stamps
from dtc.io.cf.intervals import HOUR, MINUTE, NEARLY_A_DAY, SUSTAINED_GAPS, WHOLE_DAY, Intervals, commonest
from dtc.io.gauges.files.options import GaugeOptions, step_minutes
from dtc.io.gauges.files.rows import Mark, Rule, day_of, minute_of
from dtc.messages import InputError
from dtc.numerics.typing import Bools, Floats, Ints

_TIPS = "a tipping bucket's log, so each row is rain at its time and the time between rows is dry"
_UNEVEN = "at uneven times, so each amount is taken as the rain since the row before"
_TWICE = "daily totals that are each listed more than once, and each is counted once"
_SPECIALS = "hourly reports with special reports between them, whose rain the next hourly report includes"
_MIXED = "partly daily and partly finer, and so is summed to days unless --time-step says otherwise"
_RUNNING = "a running total, as it hardly ever falls; if it is not, give --no-running"
_LONG_DRY = "taken as dry for over 90 days without a row; check that the gauge was working then"
_AFTER_GAPS = "without NOAA's flags, so a wet hour before 2014 that follows a gap is taken as the total over that gap"
_OVERLAPS = "made of intervals that overlap, so only those that do not are used"
EXPLAIN_GAPS = {_TIPS, _TWICE}
_TIP_STEP = 5 * MINUTE
_LAST_ACCUMULATION = np.datetime64("2014-01-01", "s").astype(np.int64)
_NEARLY_ALL = 0.9


class Listed(NamedTuple):
    """One gauge's rows."""

    second: Ints  # since 1970, as written
    amount: Floats
    mark: Ints  # or, if the rule `has_lengths`, the seconds that the row covers
    offset: Ints  # minutes ahead of UTC
    line: Ints
    part: Ints  # which piece of which file
    file: Ints

    def take(self, index: Ints | Bools | slice) -> "Listed":
        taken: list[np.ndarray] = [column[index] for column in self]
        return Listed(*taken)


Settle = Callable[[Listed, int], Listed]  # keeps one row for each time; the step in minutes is for its messages


@dataclass(frozen=True)
class Record:
    """One gauge's intervals. Daily totals run from midnight to midnight of their date, whenever their day ends."""

    step: int  # seconds; the shortest that suits all the intervals
    days: Intervals = field(default_factory=Intervals.none)
    timed: Intervals = field(default_factory=Intervals.none)
    dry: Intervals = field(default_factory=Intervals.none)  # between the timed intervals
    phase: int = 0
    stamps: str = "end"
    day_ends: float | None = None
    remarks: tuple[str, ...] = ()
    falls: Counter[str] = field(default_factory=Counter)

    def remarking(self, remark: str) -> "Record":
        return replace(self, remarks=(*self.remarks, remark))


def record_of(name: str, rows: Listed, rule: Rule, options: GaugeOptions, settle: Settle, hint: str | None) -> Record:
    """Return the intervals of a gauge's rows, which are in the order of their files.

    `hint` is what the timestamps of sub-daily rows mark, if neither the rule nor an option says.
    """
    rows = rows.take(np.argsort(rows.second, kind="stable"))
    if rule.may_run and options.running is None and running_totals.only_rises(rows.amount, 3):
        running = rule._replace(may_run=False, running=True)
        return record_of(name, rows, running, options, settle, hint).remarking(_RUNNING)
    if rule.unlisted == "dry if few are":
        rule = rule._replace(unlisted="dry" if (rows.amount == 0).mean() < 0.5 else "missing")
    if rule.has_lengths:
        return _bounded(_in_standard_time(name, rows, options), rule, settle)
    is_tips = _is_tips(rows, rule)
    if not is_tips and _is_daily(rows.second, rule):
        return _daily(rows, rule, settle)
    if not is_tips and _is_listed_twice(name, rows, rule, options):
        return _daily(rows, rule, settle).remarking(_TWICE)
    rule = rule._replace(stamps=options.stamps or rule.stamps or ("end" if rule.running else hint))
    rows = _in_standard_time(name, rows, options)
    if is_tips:
        return _tips(rows, rule)
    if rule.has_specials:
        return _timed(_routine_reports(rows), rule, options)
    _require_amounts(name, rows, rule, options)
    rows = settle(rows._replace(second=_without_jitter(rows.second)), 1)
    if not len(rows.second):
        return Record(WHOLE_DAY)
    if rule.minutes is None and _has_specials(rows):
        return _timed(_routine_reports(rows), rule._replace(minutes=60, stamps="end"), options).remarking(_SPECIALS)
    if rule.minutes is None and rule.unlisted != "dry" and _is_uneven(rows.second):
        return _uneven(rows, rule)
    return _timed(rows, rule, options)


def _in_standard_time(name: str, rows: Listed, options: GaugeOptions) -> Listed:
    if zones.is_named(options.zone) and not rows.offset.any():
        rows = rows._replace(second=zones.in_standard_time(rows.second, str(options.zone), f"Station {name}"))
    rows = rows._replace(second=rows.second - MINUTE * (rows.offset - rows.offset.min()))
    return rows.take(np.argsort(rows.second, kind="stable"))


def _is_daily(second: Ints, rule: Rule) -> bool:
    if rule.minutes is not None:
        return rule.minutes == DAY
    time = np.unique(second)
    if rule.unlisted == "dry" or len(time) < 2:
        return not np.ptp(time % WHOLE_DAY)
    gaps, in_use = intervals.steps_in_use(time)
    is_finer = in_use & (gaps < NEARLY_A_DAY) & (intervals.run_lengths(gaps) >= SUSTAINED_GAPS)
    return bool(np.diff(time // WHOLE_DAY).all() or (commonest(gaps) >= NEARLY_A_DAY and not is_finer.any()))


def _is_listed_twice(name: str, rows: Listed, rule: Rule, options: GaugeOptions) -> bool:
    """Return whether each day's few rows all have the same amount, which is then the day's total."""
    known, step = rows.take(~np.isnan(rows.amount)), step_minutes(options.time_step)
    day, clocks = known.second // WHOLE_DAY, np.unique(minute_of(known.second) % DAY)
    is_pair = (np.diff(day) == 0) & (np.diff(known.second) > 0) & (known.amount[1:] + known.amount[:-1] > 0)
    is_even = len(clocks) > 1 and (np.diff(clocks) * len(clocks) == DAY).all()
    if rule.minutes or rule.running or is_pair.sum() < 3 or (is_even and len(clocks) > 2) or (step or DAY) < DAY:
        return False
    if len(day) > 4 * len(np.unique(day)) or (np.diff(known.amount)[is_pair] == 0).mean() < _NEARLY_ALL:
        return False
    if is_even and step is None:
        raise InputError(
            f"Station {name} has the same amount twice a day. If that is the day's total, give --time-step=1d. If each "
            "is the rain of 12 hours, give --time-step=12h."
        )
    return True


def _daily(rows: Listed, rule: Rule, settle: Settle) -> Record:
    clock = commonest(rows.second % WHOLE_DAY)
    rows = settle(rows._replace(second=WHOLE_DAY * day_of(rows.second, rule.stamps)), DAY)
    days, falls = Intervals.stamped(rows.second, WHOLE_DAY, rows.amount, "start"), Counter[str]()
    if rule.running:
        dates = days.start.astype("datetime64[s]")
        days, falls = _de_accumulated(
            days,
            running_totals.restarts_by_clock(days.amount, (dates - dates.astype("datetime64[M]")).astype(np.int64)),
        )
    dry = _between(days, whole_days=True) if rule.unlisted == "dry" and len(days.end) else Intervals.none()
    days = days.joined(_each_day(dry))
    return _with_dry_spells(Record(WHOLE_DAY, days, day_ends=rule.day_ends(clock), falls=falls), dry, keep=False)


def _each_day(spells: Intervals) -> Intervals:
    starts = [np.arange(start, end, WHOLE_DAY) for start, end in zip(spells.start, spells.end, strict=True)]
    start = np.concatenate([np.empty(0, np.int64), *starts])
    return Intervals.dry(start, start + WHOLE_DAY)


def _between(rain: Intervals, whole_days: bool) -> Intervals:
    """Return the spells between intervals and, if `whole_days`, from and to the midnights around them."""
    first, last = rain.start[0], rain.end[-1]
    if whole_days:
        first, last = (first + rain.end[0] - 1) // 2 // WHOLE_DAY * WHOLE_DAY, last + -last % WHOLE_DAY
    return Intervals.dry(np.append(first, rain.end), np.append(rain.start, last))


def _with_dry_spells(record: Record, dry: Intervals, keep: bool = True) -> Record:
    record = replace(record, dry=dry) if keep else record
    return record.remarking(_LONG_DRY) if (dry.end - dry.start > 90 * WHOLE_DAY).any() else record


def _is_tips(rows: Listed, rule: Rule) -> bool:
    """Return whether the rows are a bucket's tips: rain of one size, at times that follow no step."""
    known = _without_copies(rows)
    amount = np.diff(known.amount, prepend=np.nan) if rule.running else known.amount
    wet, gaps = amount[amount > 0], np.diff(np.unique(known.second))
    if rule.minutes or rule.is_rate or rule.unlisted == "missing" or not len(wet) or not len(gaps):
        return False
    is_stepless = np.gcd.reduce(gaps) <= MINUTE and gaps.min() < HOUR
    is_scattered = is_stepless and (np.abs(gaps - np.median(gaps)) <= np.median(gaps) / 5).mean() < 0.5
    if rule.unlisted == "dry" and (np.gcd.reduce(gaps) < MINUTE or rule.running):
        return bool(is_scattered or (gaps < MINUTE).any())
    is_one_size = len(wet) >= 5 and (np.abs(wet / np.median(wet) - 1) < 0.2).mean() >= _NEARLY_ALL
    return bool(is_one_size and (is_scattered or (is_stepless and len(wet) > _NEARLY_ALL * len(amount))))


def _without_copies(rows: Listed) -> Listed:
    """Return the rows with amounts. Two tips may share a time, so a row is a copy only if another file has it too."""
    rows = rows.take(~np.isnan(rows.amount))
    if not rows.file.any():
        return rows
    table = pd.DataFrame({"second": rows.second, "amount": rows.amount, "file": rows.file})
    table["file"] = table.groupby(list(table)).cumcount()
    return rows.take(~table.duplicated().to_numpy())


def _tips(rows: Listed, rule: Rule) -> Record:
    rows = _without_copies(rows)
    moment = rows.second + 1  # times are cut short, so a tip at 10:00 came in the step that starts then
    tips, falls = Intervals(moment, moment, rows.amount), Counter[str]()
    if rule.running:
        kept, amount, falls = running_totals.rises(rows.amount, np.zeros(len(rows.amount), bool))
        is_first_tip = rows.amount[kept[0]] <= 1.5 * np.median(amount[amount > 0])
        amount[0] = rows.amount[kept[0]] if is_first_tip else 0.0
        tips = tips.take(kept)._replace(amount=amount)
    record = Record(_TIP_STEP, timed=tips, remarks=(_TIPS,), falls=falls)
    return _with_dry_spells(record, _between(tips, whole_days=True))


def _without_jitter(second: Ints) -> Ints:
    """Move times that a logger's clock wrote a little early or late onto their minute, and then onto their step."""
    count, rounded = len(np.unique(second)), MINUTE * minute_of(second)
    if count < 2:
        return rounded
    step = intervals.nearest_round_step(np.median(np.diff(np.unique(second))).astype(float))
    for time, phase in ((rounded, commonest(rounded % step)), (second, 0), (second, commonest(rounded % step))):
        late = (time - phase + step // 2) % step - step // 2
        is_near = np.abs(late) <= min(step // 4, max(step // 10, 20), 5 * MINUTE)
        moved = np.where(is_near, time - late, rounded)
        is_phase = time is second or 2 * (late == 0).sum() > len(late)
        if is_phase and is_near.mean() >= _NEARLY_ALL and len(np.unique(moved)) == count:
            return moved
    return rounded if len(np.unique(rounded)) == count else second


def _has_specials(rows: Listed) -> bool:
    """Return whether rows between hourly reports hold the rain so far in that hour, as an airport's do."""
    minute = minute_of(rows.second)
    if len(minute) < 3 or commonest(np.diff(minute)) != 60:
        return False
    phase = commonest(minute % 60)
    hourly, others = rows.take(minute % 60 == phase), rows.take((minute % 60 != phase) & (rows.amount > 0))
    following = hourly.amount[np.searchsorted(hourly.second, others.second).clip(max=len(hourly.second) - 1)]
    is_telling = len(others.second) >= (1 if phase >= 45 else 8) and np.gcd.reduce(np.diff(minute)) < 5
    return bool(is_telling and (~(others.amount > following)).mean() >= _NEARLY_ALL)


def _routine_reports(rows: Listed) -> Listed:
    """Keep an airport's hourly reports, which come at its usual minute, and stamp each with the nearest hour."""
    rows = rows if np.isnan(rows.amount).all() else rows.take(~np.isnan(rows.amount))
    minute = minute_of(rows.second)
    table = pd.DataFrame({"minute": minute % 60, "day": minute // DAY, "month": minute // (30 * DAY)})
    daily, monthly = (table.groupby([span, "minute"])["day"].transform("size") for span in ("day", "month"))
    is_common = 4 * monthly >= monthly.groupby(table["month"]).transform("max")
    score = is_common * (daily + monthly / 1e4 + table["minute"] / 1e7)
    is_routine = (is_common & (score == score.groupby(table["day"]).transform("max"))).to_numpy()
    rows = rows._replace(second=(minute + 30) // 60 * HOUR).take(is_routine)
    return rows.take(np.append(np.diff(rows.second) > 0, True))  # a correction follows the report that it replaces


def _reading_hours(second: Ints) -> bool:
    """Return whether a gauge is read at a few hours of the day that are unevenly spaced, such as 09:00 and 17:00."""
    clocks = np.unique(second % WHOLE_DAY)
    spacings = np.diff(clocks, append=clocks[0] + WHOLE_DAY)
    return bool(1 < len(clocks) <= 4 and len(second) >= 5 * len(clocks) and np.ptp(spacings))


def _is_uneven(second: Ints) -> bool:
    if len(second) < 3:
        return False
    gaps = np.diff(second)
    usual = commonest(gaps)
    is_steady = (gaps == usual) | (intervals.run_lengths(gaps) >= intervals.SUSTAINED_DAYS)
    has_holes = usual > MINUTE and not (gaps % usual).any()
    return bool(WHOLE_DAY % usual or (is_steady.mean() < 0.5 and not has_holes) or _reading_hours(second))


def _require_amounts(name: str, rows: Listed, rule: Rule, options: GaugeOptions) -> None:
    """Refuse what looks like a running total at uneven times, unless the user has said what it is."""
    is_open = rule.minutes is None and options.running is None and not rule.running
    if is_open and running_totals.only_rises(rows.amount, 10) and _is_uneven(np.unique(rows.second)):
        raise InputError(
            f"Station {name} is read at uneven times, and its amounts hardly ever fall. If they are a running total, "
            "give --running; if not, --no-running."
        )


def _bounded(rows: Listed, rule: Rule, settle: Settle) -> Record:
    """Read rows that each state the length of their interval."""
    each = [settle(rows.take(rows.mark == length), 1) for length in np.unique(rows.mark)]
    second, length, amount = (
        np.concatenate([getattr(one, name) for one in each]) for name in ("second", "mark", "amount")
    )
    rain = Intervals.stamped(MINUTE * minute_of(second), length.astype(np.int64), amount, rule.stamps or "end")
    if not len(amount):
        return Record(WHOLE_DAY)
    rain = _depths(rain.take(intervals.without_overlaps(rain.start, rain.end)), rule)[0]
    step, phase = intervals.step_for(rain.start, rain.end)
    day_ends = 24 + phase / HOUR if step == WHOLE_DAY and phase else None
    record = Record(step, timed=rain, phase=phase, day_ends=day_ends)
    record = record.remarking(_OVERLAPS) if len(rain.end) < len(amount) else record
    return _with_dry_spells(record, _between(rain, whole_days=True)) if rule.unlisted == "dry" else record


def _uneven(rows: Listed, rule: Rule) -> Record:
    stamps, gaps = rule.stamps or "end", np.diff(rows.second)
    usual = int(np.median(gaps))
    lengths = np.insert(np.where(gaps > WHOLE_DAY, usual, gaps), 0 if stamps == "end" else len(gaps), usual)
    timed, falls = _depths(Intervals.stamped(rows.second, lengths, rows.amount, stamps), rule)
    day_ends = None
    if _reading_hours(rows.second):  # the longest interval is the night, so the day ends with it
        day_ends = commonest(timed.end[lengths == lengths.max()] % WHOLE_DAY) / HOUR or 24.0
    remarks = (_UNEVEN,) if stamps == "end" else ()
    return Record(intervals.step_for_uneven(lengths), timed=timed, day_ends=day_ends, remarks=remarks, falls=falls)


def _depths(rain: Intervals, rule: Rule) -> tuple[Intervals, Counter[str]]:
    """Turn rates in mm a day, or running totals, into the depth of each interval."""
    if rule.running:
        return _de_accumulated(rain, running_totals.restarts_by_clock(rain.amount, rain.end % WHOLE_DAY))
    share = (rain.end - rain.start) / WHOLE_DAY if rule.is_rate else 1
    return rain._replace(amount=rain.amount * share), Counter()


def _de_accumulated(totals: Intervals, fresh: Bools) -> tuple[Intervals, Counter[str]]:
    """Return the rain since each sound reading before, which may be several steps earlier."""
    kept, amount, falls = running_totals.rises(totals.amount, fresh)
    if not len(kept):
        return totals, falls
    own = totals.take(kept)
    start = np.where(fresh[kept], own.start, np.append(own.start[0], own.end[:-1]))
    may_hide_restart = fresh.any() & (start < own.start)
    return Intervals(start, own.end, np.where(may_hide_restart, np.nan, amount)), falls


def _timed(rows: Listed, rule: Rule, options: GaugeOptions) -> Record:
    """Read a record of steps, which may change in length, or list only the wet ones."""
    time, gaps = rows.second, np.diff(rows.second)
    is_wet_list = rule.unlisted == "dry"
    is_fixed = rule.minutes or is_wet_list or not len(gaps)
    if is_fixed:
        wanted = MINUTE * (step_minutes(options.time_step) or DAY)
        steps = np.array([MINUTE * rule.minutes if rule.minutes else np.gcd.reduce(np.append(gaps, wanted))])
    else:
        spacings, in_use = intervals.steps_in_use(time)
        steps = np.unique(spacings[in_use])
    stamps = rule.stamps or assumed_stamps(int(time[0]) // MINUTE, int(time[-1]) // MINUTE, int(steps[0]) // MINUTE)
    lengths = np.full(len(time), steps[0]) if is_fixed else intervals.lengths_by_spacing(time, stamps)
    rain, falls = _depths(Intervals.stamped(time, lengths, rows.amount, stamps), rule)
    step = intervals.common_step(steps)
    starts = Intervals.stamped(time, lengths, rows.amount, stamps).start[lengths == steps[-1]]
    record = Record(step, timed=rain, phase=commonest(starts % step) if len(starts) else 0, stamps=stamps, falls=falls)
    if steps[-1] == WHOLE_DAY > steps[0]:
        return _with_daily_rows(record, rule._replace(stamps=stamps if rule.stamps else None))
    if is_wet_list:
        return _with_dry_spells(record, _between(rain, whole_days=True))
    marks = _marks_after_gaps(rain) if rule.lacks_flags else rows.mark
    if marks.any() or rule.unlisted == "dry by month":
        rain, is_unknown = _with_marks(rain, marks)
        dry = _dry_by_month(rain, is_unknown) if rule.unlisted == "dry by month" else record.dry
        record = replace(record, timed=rain, dry=dry)
    return record.remarking(_AFTER_GAPS) if rule.lacks_flags and marks.any() else record


def _with_daily_rows(record: Record, rule: Rule) -> Record:
    """Take the daily totals out of a record that also has shorter steps. They keep their dates."""
    is_daily = record.timed.end - record.timed.start == WHOLE_DAY
    own = record.timed.take(is_daily)
    time = {"start": own.start, "middle": own.start + WHOLE_DAY // 2, "end": own.end}[record.stamps]
    days = Intervals.stamped(WHOLE_DAY * day_of(time, rule.stamps), WHOLE_DAY, own.amount, "start")
    clock = commonest(time % WHOLE_DAY) if len(time) else 0
    day_ends = rule._replace(stamps=record.stamps).day_ends(clock) if clock else None
    return replace(record, days=days, timed=record.timed.take(~is_daily), phase=0, day_ends=day_ends).remarking(_MIXED)


def _marks_after_gaps(rain: Intervals) -> Ints:
    is_blank, marks = np.isnan(rain.amount), np.zeros(len(rain.end), np.int64)
    totals = 1 + np.flatnonzero(is_blank[:-1] & (rain.amount[1:] > 0) & (rain.end[1:] < _LAST_ACCUMULATION))
    marks[totals], marks[totals - intervals.run_lengths(is_blank)[totals - 1]] = Mark.TOTAL, Mark.OPENS
    return marks


def _with_marks(rain: Intervals, marks: Ints) -> tuple[Intervals, Bools]:
    """Apply the flags that open and close gaps and accumulations. Also say if the time after each row is unknown."""
    start, amount, is_unknown = rain.start.copy(), rain.amount.copy(), marks == Mark.OPENS
    wet_so_far, opened = np.cumsum((marks == Mark.NONE) & (amount > 0)), None
    for row in np.flatnonzero(marks).tolist():
        if opened is not None and wet_so_far[row] > wet_so_far[opened]:
            opened = None  # ordinary rain shows that the gap had ended, although no flag closed it
        if marks[row] == Mark.OPENS:
            opened = row if opened is None else opened
            continue
        if opened is None:
            is_unknown[max(row - 1, 0) : row] = True
            since = min(rain.end[max(row - 1, 0)], 2 * start[row] - rain.end[row])
        else:
            amount[opened:row], is_unknown[opened:row], since = np.nan, True, start[opened]
        start[row], opened = since if marks[row] == Mark.TOTAL else start[row], None
    return Intervals(start, rain.end, amount), is_unknown


def _dry_by_month(rain: Intervals, is_unknown: Bools) -> Intervals:
    """Return the time between rows, but not the months without any row, in which the gauge did not report."""
    month = (rain.end - 1).astype("datetime64[s]").astype("datetime64[M]")
    opens, closes = ((month + ahead).astype("datetime64[s]").astype(np.int64) for ahead in (0, 1))
    until = np.minimum(rain.start[1:], closes[:-1])
    starts, ends = np.append(rain.end[:-1], np.maximum(until, opens[1:])), np.append(until, rain.start[1:])
    is_known = np.tile(~is_unknown[:-1], 2)
    return Intervals.dry(starts[is_known], ends[is_known])
