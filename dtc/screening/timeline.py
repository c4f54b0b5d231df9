"""The gauges' time axis, as the checks index it: by step, day and month."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dtc.io.cf.accumulation import DAY, step_of
from dtc.io.cf.calendars import UNDATED, day_numbers, minute_numbers
from dtc.numerics.typing import Ints


@dataclass(frozen=True)
class Timeline:
    step: int  # in minutes
    minute: Ints  # (step)
    month_starts: Ints  # (month): the first step of each month that the axis has
    months: Ints  # (month): counted from January of the year 0
    has_weekdays: bool

    @classmethod
    def of(cls, time: xr.DataArray) -> Self:
        months, starts = np.unique(12 * time.dt.year.values + time.dt.month.values - 1, return_index=True)
        has_weekdays = time.dtype.kind == "M" and UNDATED not in time.attrs
        return cls(step_of(time), minute_numbers(time), starts, months, has_weekdays)

    @property
    def steps_a_day(self) -> int:
        return DAY // self.step

    @property
    def month_ends(self) -> Ints:
        return np.append(self.month_starts[1:], len(self.minute)) - 1

    @property
    def calendar_months(self) -> Ints:
        return self.months % 12

    @property
    def year_starts(self) -> Ints:
        """The first month of each year."""
        return np.unique(self.months // 12, return_index=True)[1]

    def month_of(self, steps: Ints | int) -> Ints:
        return np.asarray(np.searchsorted(self.month_starts, steps, side="right") - 1)

    def day_of(self, steps: Ints | slice) -> Ints:
        """Return the days since the first, counting those that the axis skips."""
        return self.minute[steps] // DAY - self.minute[0] // DAY

    def weekday_of(self, steps: Ints | slice) -> Ints:
        return (self.minute[steps] // DAY + 3) % 7  # 1 January 1970 was a Thursday

    def steps_of(self, first_month: int, last_month: int) -> tuple[int, int]:
        return int(self.month_starts[first_month]), int(self.month_ends[last_month])

    def in_a_step(self, daily_mm: float) -> float:
        """Return an amount that is about as rare in one step as this one is in a day."""
        return float(daily_mm / self.steps_a_day**0.4)

    def span_in_words(self, steps: int) -> str:
        if self.step == DAY:
            return "1 day" if steps == 1 else f"{steps:,} days"
        minutes = steps * self.step
        return f"{minutes} minutes" if minutes < 120 else f"{minutes / 60:.4g} hours"


def step_names(time: xr.DataArray, steps: Ints) -> np.ndarray:
    """Return these steps as the review table writes them: dates, times or, without dates, days counted from 1."""
    if UNDATED in time.attrs:
        return np.array([f"day {day}" for day in day_numbers(time)[steps] - day_numbers(time)[0] + 1], object)
    width = 10 if step_of(time) == DAY else 16
    return np.array([str(moment)[:width] for moment in time.to_index()[steps]], object)
