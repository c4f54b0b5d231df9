"""The track formats that have no header: HURDAT2, ATCF b-decks and STORM."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dtc.io.cf.units import KNOT, NAUTICAL_MILE
from dtc.io.tracks.storm import Storm
from dtc.messages import InputError

Rows = list[tuple[int, list[str]]]  # line number and fields
_STORM_BASINS = ("EP", "NA", "NI", "SI", "SP", "WP")
_NOMINAL_YEAR = 2001  # for STORM's undated tracks
_NEW_STORM_GAP = np.timedelta64(60, "D")


@contextmanager
def _reading(name: str, line: int, kind: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, IndexError, OverflowError) as error:
        cause = "too few fields" if isinstance(error, IndexError) else str(error)[:100]
        raise InputError(f"{name}, line {line} is not a row of {kind} ({cause}). Correct or remove it.") from None


def _degrees(text: str, sides: str, per_degree: float = 1) -> float:
    if not text or text[-1].upper() not in sides:
        raise ValueError(f"'{text}' ends in neither {sides[0]} nor {sides[1]}")
    return float(text[:-1]) / per_degree * (-1 if text[-1].upper() == sides[0] else 1)


def _number(fields: list[str], position: int) -> float:
    return float(fields[position]) if position < len(fields) and fields[position] else np.nan


def _moment(digits: str) -> np.datetime64:
    if not re.fullmatch(r"\d{12}", digits):
        raise ValueError(f"'{digits}' is not a date and time")
    return np.datetime64(f"{digits[:4]}-{digits[4:6]}-{digits[6:8]}T{digits[8:10]}:{digits[10:]}", "s")


def _hurdat2(rows: Rows, name: str) -> list[Storm]:
    heads = [at for at, (_, fields) in enumerate(rows) if fields[0][:1].isalpha()]
    storms = []
    for head, following in zip(heads, [*heads[1:], len(rows)], strict=True):
        line, fields = rows[head]
        with _reading(name, line, "HURDAT2"):
            atcf_id, title, count, year = fields[0].upper(), fields[1], int(fields[2]), int(fields[0][4:])
        if count != following - head - 1:
            raise InputError(
                f"{name}, line {line}: {atcf_id} should have {count} rows, and has {following - head - 1}. "
                "Check that the file is complete, or correct the count."
            )
        times, values = [], []
        for line, fields in rows[head + 1 : following]:
            with _reading(name, line, "HURDAT2"):
                times.append(_moment(fields[0] + fields[1].zfill(4)))
                place = _degrees(fields[5], "WE"), _degrees(fields[4], "SN")
                values.append([*place, float(fields[6]) * KNOT, float(fields[7]), _number(fields, 20) * NAUTICAL_MILE])
        labels = {"name": title, "atcf_id": atcf_id, "basin": atcf_id[:2]}
        storms.append(Storm(atcf_id, np.array(times, "datetime64[s]"), np.reshape(values, (-1, 5)), labels, year))
    return storms


class _DeckRow(NamedTuple):
    code: str
    time: np.datetime64
    values: list[float]
    name: str


def _b_deck(rows: Rows, name: str) -> list[Storm]:
    parsed = []
    for line, fields in rows:
        with _reading(name, line, "an ATCF b-deck"):
            if fields[4].upper() != "BEST":
                raise ValueError(f"it is a forecast, {fields[4]}, and not the best track")
            if not re.fullmatch("[A-Za-z]{2}", fields[0]):
                raise ValueError(f"'{fields[0]}' is not a basin")
            place = _degrees(fields[7], "WE", 10), _degrees(fields[6], "SN", 10)
            values = [*place, _number(fields, 8) * KNOT, _number(fields, 9), _number(fields, 19) * NAUTICAL_MILE]
            time, title = _moment(fields[2] + fields[3].zfill(2)), "".join(fields[27:28])
            parsed.append(_DeckRow(f"{fields[0].upper()}{int(fields[1]):02d}", time, values, title))
    storms = []
    for code, group in groupby(sorted(parsed, key=lambda row: row[:2]), key=lambda row: row.code):
        deck = list(group)
        times = np.array([row.time for row in deck])
        for part in np.split(np.arange(len(deck)), np.flatnonzero(np.diff(times) > _NEW_STORM_GAP) + 1):
            year = _season(code, times[part[0]], name)
            # A weak system goes by a number, so the name is the one at its strongest.
            named = [deck[at] for at in part if deck[at].name.upper() not in ("", "INVEST")]
            title = max(reversed(named), key=lambda row: row.values[2]).name if named else ""
            labels = {"name": title, "atcf_id": f"{code}{year}", "basin": code[:2]}
            storms.append(Storm(f"{code}{year}", times[part], np.array([deck[at].values for at in part]), labels, year))
    return storms


def _season(code: str, first: np.datetime64, file_name: str) -> int:
    """Return the identifier's year, which the rows lack. A southern season takes the year in which it ends."""
    year, month = divmod(int(first.astype("datetime64[M]").astype(int)) + 1970 * 12, 12)
    stated = re.match(rf"b{code}(\d{{4}})\b", os.path.basename(file_name), re.IGNORECASE)
    if stated and abs(int(stated[1]) - year) <= 1:
        return int(stated[1])
    return year + (code[:2] in ("SH", "SI", "SP") and month >= 6)


def _storm_catalogue(rows: Rows, name: str) -> list[Storm]:
    dated = ":" in rows[0][1][2]
    numbers, times = np.empty((len(rows), 10)), np.empty(len(rows), "datetime64[s]")
    for at, (line, fields) in enumerate(rows):
        with _reading(name, line, "STORM"):
            row = [float(cell) for cell in (fields[:2] + fields[3:] if dated else fields)[:13]]
            if not (np.isfinite(row[12] + sum(row[:5])) and 0 <= row[4] < len(_STORM_BASINS)):
                raise ValueError("no such year, storm or basin")
            numbers[at] = row[:10]
            times[at] = fields[2] if dated else f"{_NOMINAL_YEAR}-{int(row[1]):02d}-01"
    storms = []
    keys = numbers[:, [0, 2]].astype(int)
    order = np.lexsort((numbers[:, 3], keys[:, 1], keys[:, 0]))
    for part in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(1)) + 1):
        (year, number), basin = keys[part[0]].tolist(), _STORM_BASINS[int(numbers[part[0], 4])]
        time = times[part] if dated else times[part[0]] + (3 * numbers[part, 3]).astype("timedelta64[h]")
        values = numbers[part][:, [6, 5, 8, 7, 9]]
        labels = {"basin": basin, "realisation": name}
        storms.append(Storm(f"{basin}-{year:04d}-{number:02d}", time, values, labels, year, wind_minutes=10))
    return storms


_FORMATS: dict[str, tuple[str, Callable[[Rows, str], list[Storm]]]] = {
    "HURDAT2": (r"[A-Za-z]{2}\d{6},[^,]*,\d+,*", _hurdat2),
    "ATCF b-deck": (r"[A-Za-z]{2},\d\d?,\d{10},.*", _b_deck),
    "STORM": (r"([\d.]+,){2}(\d+-\d\d-\d\d[ T][\d:]+,)?([-+\d.eE]+,){10}[-+\d.eE]+,*", _storm_catalogue),
}


def read_headerless(text: str, name: str) -> tuple[str, list[Storm]] | None:
    """Return the format's name and its storms, or None if the first row is in none of these formats."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")[:1] not in "#"]
    if not lines:
        return None
    delimiter = max(",;\t", key=lines[0][1].count)

    def fields(line: str) -> list[str]:
        return [cell.strip(' \t"\xa0') for cell in line.split(delimiter)]

    for kind, (first_row, reader) in _FORMATS.items():
        if re.fullmatch(first_row, ",".join(fields(lines[0][1])), re.ASCII):
            return kind, reader([(number, fields(line)) for number, line in lines], name)
    return None
