"""Leave out the mistyped rows of a track file and name them, or refuse a file that is being misread."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd

from dtc.io.tables.delimited import Table
from dtc.io.tracks.jumps import Fixes, strays
from dtc.io.tracks.storm import COLUMNS, LIMITS, beyond_limits, without_codes
from dtc.messages import InputError, counted, listed, warn
from dtc.numerics.typing import Bools, Floats, Ints

Parsed = TypeVar("Parsed")
_MOST_NAMED = 5
_MOST_BAD_CELLS = 200  # distinct ones in a table, each of which costs another reading
_NEXT_FIX_HOURS, _NEXT_FIX_KM = 6, 500


@dataclass
class BadRows:
    """The rows that one file loses. A file that is read in pieces sets `shift` to the lines above each piece."""

    name: str
    shift: int = 0
    causes: dict[int, str] = field(default_factory=dict)  # by line of the file
    jumps: list[int] = field(default_factory=list)

    def drop(self, lines: Iterable[int], cause: str) -> None:
        for line in lines:
            self.causes.setdefault(int(line) + self.shift, cause)

    def require_few(self, lines: Iterable[int]) -> None:
        """Refuse the file if half of the rows on these lines are bad."""
        causes = [(line + self.shift, self.causes.get(line + self.shift)) for line in lines]
        bad = [(line, cause) for line, cause in causes if cause]
        if bad and 2 * len(bad) >= len(causes):
            raise InputError(
                f"{self.name}, line {bad[0][0]}: {bad[0][1]}. {len(bad):,} of its {counted(len(causes), 'row')} "
                "cannot be used, so the file is refused. Check its format, or correct them."
            )

    def report(self) -> None:
        if self.causes:
            places = (f"line {line} ({cause})" for line, cause in sorted(self.causes.items()))
            count, named = counted(len(self.causes), "row"), listed(places, _MOST_NAMED)
            warn(f"{self.name}: left out {count}: {named}. Correct the file to keep every row.")
        if self.jumps:
            warn(
                f"{self.name}: a track jumps farther than a storm can move, at line {listed(sorted(self.jumps))}. "
                "Correct the positions and times there, or give each storm its own identifier."
            )

    def read(self, table: Table, parse: Callable[[Table], Parsed]) -> tuple[Table, Parsed]:
        """Return the table without the rows whose cells `parse` refuses, and what it makes of the rest."""
        count, refusals = len(table.cells), []
        while True:
            try:
                return table, parse(table)
            except InputError as error:
                refusals.append(error)
                found = _mistyped(table, str(error))
                if found is None:
                    raise
            rows, cause = found
            if len(refusals) > _MOST_BAD_CELLS or 2 * (len(table.cells) - rows.sum()) <= count:
                raise refusals[0]
            self.drop(table.cells.index[rows], cause)
            table = table.take(~rows)

    def sound(self, lines: Ints, storms: np.ndarray, time: np.ndarray, values: Floats, any_unit: bool = False) -> Bools:
        """Return which rows to keep: those with possible values, and a place and a time that fit their storm's track.

        `values` is as in `Storm`. `any_unit` says that the format does not fix the units, so they may be mistaken.
        """
        values, kept = without_codes(values), np.ones(len(lines), bool)

        def drop(rows: Ints | list[int], cause: str) -> None:
            self.drop(lines[rows], cause)
            kept[rows] = False

        for name, column in zip(COLUMNS, values.T, strict=True):
            outside = np.flatnonzero((column < LIMITS[name][0]) | (column > LIMITS[name][1]))
            if len(outside) and any_unit and _is_in_another_unit(name, column, outside):
                place = f"{self.name}, line {lines[outside[0]] + self.shift}"
                raise InputError(
                    f"{place}: {beyond_limits(name, column[outside[0]])}. Correct it, or give --track-units."
                )
            for row in outside.tolist():
                drop([row], beyond_limits(name, column[row]))
        drop(np.flatnonzero(np.isnan(values[:, :2]).any(1) | np.isnat(time)), "it has no position or no time")
        drop(np.flatnonzero((values[:, :2] == 0).all(1)), "0N 0E stands for an unknown position")

        hours = time.astype("datetime64[m]").astype(np.int64) / 60
        fixes = Fixes(pd.factorize(storms)[0], hours, values[:, 0], values[:, 1])
        drop(_misnamed(fixes, np.flatnonzero(kept)), "its storm differs from that of the track that it continues")
        off_track, jumps = strays(fixes, np.flatnonzero(kept))
        drop(off_track, "its position or time is far from the rest of its track")
        self.jumps += (lines[jumps] + self.shift).tolist()
        return kept


def _mistyped(table: Table, refusal: str) -> tuple[Bools, str] | None:
    """Return the rows that a refusal of one line or cell is about, and its cause. Return None if it is about more."""
    match = re.match(r", line (\d+)(?:, column (.+?))?: (.*?)\.(?: [A-Z]|$)", refusal.removeprefix(table.name))
    if not match or re.search(r"--date-|thousands mark", refusal):
        return None
    rows, column = table.cells.index == int(match[1]), match[2]
    if column not in table.cells:
        return rows, match[3]
    cells, at = table.text(column), int(rows.argmax())
    if "swapped" in refusal:  # with lon and lat swapped, a track drifts out of range, where a typo leaps
        near = pd.to_numeric(pd.Series(cells[max(at - 1, 0) : at + 2]).str.replace(",", "."), errors="coerce")
        if (near.diff().abs() < 10).any() and (near.diff().abs().dropna() < 10).all():
            return None
    if "decimal mark" in refusal:
        marked = {mark: table.spread(column, np.array([mark in c for c in table.distinct(column)])) for mark in ",."}
        return min(marked.values(), key=np.sum), f"{column} has another decimal mark than in most rows"
    return cells == cells[at], f"{column} {match[3]}"


def _is_in_another_unit(name: str, column: Floats, outside: Ints) -> bool:
    """Tell a wrong unit from a typo. Knots read as m/s are too high only at a storm's peak, which they climb to."""
    if 2 * len(outside) >= np.isfinite(column).sum():
        return True
    padded = np.r_[np.nan, column, np.nan]
    return name == "wind" and bool((column[outside] < 2 * np.fmax(padded[outside], padded[outside + 2])).any())


def _misnamed(fixes: Fixes, rows: Ints) -> Ints:
    """Return the rows that are their storm's only one, and that continue the track of the row above or below."""
    is_alone = np.bincount(fixes.track)[fixes.track[rows]] == 1
    pairs = np.flatnonzero(is_alone[:-1] != is_alone[1:])
    above, below = rows[pairs], rows[pairs + 1]
    hours = fixes.hours[below] - fixes.hours[above]
    follows = (hours > 0) & (hours <= _NEXT_FIX_HOURS) & (fixes.km(above, below) < _NEXT_FIX_KM)
    return np.where(is_alone[pairs], above, below)[follows]
