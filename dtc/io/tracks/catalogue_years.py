"""Count the years that a catalogue of tracks represents, including those without a storm."""

import math
import os
import re
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from dtc.io.cf.calendars import period_bounds
from dtc.io.tracks.storm import Storm
from dtc.messages import InputError, counted, warn

_ASK = "Give --years, the number of years that all the tracks together stand for"
_STORM_ID = re.compile(r"[A-Z]{2}-\d{4,}-\d\d+$")
_STATED_YEARS = re.compile(r"(\d+)_YEARS", re.IGNORECASE)
_YEAR = np.timedelta64(31_556_952, "s")


@dataclass(frozen=True)
class Period:
    """The period of interest. A storm belongs by its season if it is whole calendar years, or else by its first fix."""

    start: str | None = None
    end: str | None = None

    def __post_init__(self) -> None:
        period_bounds(self.start, self.end)

    @property
    def bounds(self) -> tuple[np.datetime64, np.datetime64]:
        return period_bounds(self.start, self.end)

    @property
    def years(self) -> tuple[int | None, int | None] | None:
        """The first and the last year, or None if the period is not whole calendar years."""
        if any(bound != bound.astype("datetime64[Y]") for bound in self.bounds):
            return None
        first, following = (int(bound.astype("datetime64[Y]").astype(int)) + 1970 for bound in self.bounds)
        return first if self.start else None, following - 1 if self.end else None

    def holds(self, storm: Storm) -> bool:
        if not (self.start or self.end):
            return True
        if (years := self.years) is not None:
            return (years[0] or -math.inf) <= year_of(storm) <= (years[1] or math.inf)
        if abs(int(storm.time[0].astype("datetime64[Y]").astype(int)) + 1970 - year_of(storm)) > 1:
            raise InputError(f"Storm {storm.id} has a synthetic year and no real date. Leave out --start and --end.")
        return bool(self.bounds[0] <= storm.time[0] < self.bounds[1])


def year_of(storm: Storm) -> int:
    assert storm.year is not None  # Storm.tidied has set it
    return int(storm.year)


@dataclass
class Run:
    """One file of a record, or one synthetic realisation."""

    name: str
    is_synthetic: bool
    is_observed: bool
    is_storm: bool  # of the model STORM
    first: int
    last: int
    years: set[int] = field(default_factory=set)  # of the storms in the period
    basins: set[str] = field(default_factory=set)
    n_tracks: float = 0.0
    cuts_a_season: bool = False  # whether it has southern storms, under their calendar years


class Calendar:
    """A tally of every storm, from which the catalogue's years are counted. If they are unclear, it asks for them."""

    def __init__(self, period: Period) -> None:
        self.period = period
        self.runs: dict[str, Run] = {}

    def add(self, storm: Storm, source: str) -> Run | None:
        """Count the storm. Return its run, or None if it lies outside the period."""
        labels, year = storm.labels, year_of(storm)
        name = labels.get("realisation", source)
        if (run := self.runs.get(name)) is None:
            kinds = "realisation" in labels, "atcf_id" in labels or "sid" in labels, bool(_STORM_ID.search(storm.id))
            run = self.runs[name] = Run(name, *kinds, year, year)
        run.first, run.last = min(run.first, year), max(run.last, year)
        if not self.period.holds(storm):
            return None
        run.years.add(year)
        run.cuts_a_season |= bool(storm["lat"][0] < 0) and str(storm.time[0]) > f"{year:04d}-10"
        run.basins.add(self.basin_of(storm))
        run.n_tracks += 1 if storm.track_share is None else storm.track_share
        return run

    @staticmethod
    def basin_of(storm: Storm) -> str:
        """Return a synthetic storm's basin. A basin's realisations follow each other; basins run concurrently."""
        return storm.labels.get("basin", "") if "realisation" in storm.labels else ""

    @property
    def n_tracks(self) -> float:
        return sum(run.n_tracks for run in self.runs.values())

    @property
    def extent(self) -> tuple[int, int]:
        return min(run.first for run in self.runs.values()), max(run.last for run in self.runs.values())

    def years_by_basin(self) -> dict[str, int]:
        runs = [run for run in self.runs.values() if run.years]
        synthetic = [run for run in runs if run.is_synthetic]
        if len({(run.is_synthetic, run.is_synthetic and run.is_storm) for run in runs}) > 1:
            raise InputError(f"The tracks come from catalogues of different kinds, whose years do not add. {_ASK}.")
        if not synthetic:
            self._require_one_record(runs)
            years = self._counted(*self.extent)
            self._warn_of_empty_years(years, len(set().union(*(run.years for run in runs))))
            if any(run.cuts_a_season and not run.is_observed for run in runs) and not self.period.start and years < 100:
                warn(
                    f"The tracks are counted as {years} calendar years, which is one too many if they are southern "
                    "seasons. Give --start and --end, as in 1980-07-01 and 2020-06-30, or a column `season`."
                )
            return {"": years}
        lengths = [self._length(run) for run in runs]
        self._warn_of_empty_years(sum(lengths), sum(len(run.years) for run in runs))
        basins = set().union(*(run.basins for run in runs))
        return {basin: sum(n for run, n in zip(runs, lengths, strict=True) if basin in run.basins) for basin in basins}

    def shifts(self) -> dict[str, int]:
        """Return what to add to each run's years, so that one basin's realisations do not share a year."""
        shifts, following = {}, dict[str, int]()
        for run in self.runs.values():
            first, last = self._span(run)
            used = [following[basin] for basin in run.basins if basin in following and run.is_synthetic]
            shifts[run.name] = max([first, *used]) - first
            following |= dict.fromkeys(run.basins, last + shifts[run.name] + 1)
        return shifts

    @staticmethod
    def _span(run: Run) -> tuple[int, int]:
        """Return a run's first and last year. STORM counts from 0, and its file names say how many years they hold."""
        if not run.is_storm:
            return run.first, run.last
        first, stated = run.first * (2 * run.first > run.last), _STATED_YEARS.search(os.path.basename(run.name))
        if stated and int(stated[1]) > run.last - run.first:
            first = min(run.first, max(first, run.last + 1 - int(stated[1])))
            return first, first + int(stated[1]) - 1
        return first, run.last

    def _length(self, run: Run) -> int:
        first, last = self._span(run)
        length, silent = last - first + 1, last - run.last
        if silent > length / 10 and silent * run.n_tracks / (length - silent) > 10:
            raise InputError(f"{run.name} is named for {length:,} years, and ends in year {run.last}. {_ASK}.")
        return self._counted(first, last)

    def _counted(self, first: int, last: int) -> int:
        """Count the years from `first` to `last` that lie in the period."""
        period, spans = self.period, [self._span(run) for run in self.runs.values()]
        earliest, latest = min(span[0] for span in spans), max(span[1] for span in spans)
        if (years := period.years) is None:
            start, stop = period.bounds
            length = float((stop - start) / _YEAR)
            if not (period.start and period.end and abs(length - round(length)) < 0.01):
                raise InputError(f"--start and --end must enclose whole years, as in 1950 and 2024. Or else: {_ASK}.")
            beyond, count = int(str(start)[:4]) < first - 1 or int(str(stop)[:4]) > last + 1, round(length)
        else:
            start_year, end_year = years[0] or earliest, years[1] or latest
            beyond, count = start_year < earliest or end_year > latest, min(end_year, last) - max(start_year, first) + 1
        if beyond:
            raise InputError(
                f"The tracks run from {earliest} to {latest}, and --start or --end lies beyond that. Narrow them or, "
                "if the other years had no storm, give --years."
            )
        return count

    def _require_one_record(self, runs: list[Run]) -> None:
        for one, other in combinations([run for run in runs if len(run.years) > 1], 2):
            spans = [(min(run.years), max(run.years)) for run in (one, other)]
            (first, last), (other_first, other_last) = spans
            if min(last, other_last) > max(first, other_first) and not (one.is_observed and spans[0] == spans[1]):
                remedy = "Give a --start and an --end that both cover" if one.is_observed else _ASK
                raise InputError(
                    f"{one.name} runs from {first} to {last} and {other.name} from {other_first} to {other_last}, so "
                    f"the years that they stand for together are unknown. {remedy}."
                )

    def seems_selected(self, years: int, with_storms: int) -> bool:
        """Return whether far more years have no storm than a Poisson process would leave."""
        return years - with_storms > 3 + 2 * years * math.exp(-self.n_tracks / years)

    def _warn_of_empty_years(self, years: int, with_storms: int) -> None:
        empty_share = math.exp(-self.n_tracks / years)
        is_open = not (self.period.start and self.period.end)
        if self.seems_selected(years, with_storms):
            warn(
                f"{years - with_storms:,} of the {years:,} years have no storm, far more than chance would leave. They "
                "are counted; if the tracks are a selection of years, give --years."
            )
        elif is_open and 2 * empty_share / (1 - empty_share) > 0.03 * years:
            warn(
                f"The tracks are taken to stand for {counted(years, 'year')}, but so few storms cannot show where the "
                "record begins and ends. Give --years."
            )
