"""Delimited text, as programs and spreadsheets save it: the one place that decodes and splits it."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from dtc.io.locations import Location
from dtc.messages import InputError, listed, warn
from dtc.numerics.arrays import Floats

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "m", "-", "--"})
_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 60
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def simplified(name: str) -> str:
    """A column's name without case, spaces or punctuation: "Station ID" is station_id."""
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def as_inert_text(cell: object) -> object:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that stops it."""
    is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


@dataclass(frozen=True)
class Table:
    """Cells as trimmed text, in categorical columns so that each distinct cell is parsed once."""

    name: str
    cells: pd.DataFrame  # indexed by line number
    delimiter: str

    def column(self, names: Iterable[str]) -> str | None:
        """The column that goes by the first of these simplified names."""
        by_name = {simplified(column): column for column in self.cells}
        return next((by_name[name] for name in names if name in by_name), None)

    def distinct(self, column: str) -> list[str]:
        return list(self.cells[column].cat.categories)

    def spread(self, column: str, values: np.ndarray) -> np.ndarray:
        """One value a row, from one for each distinct cell."""
        return values[self.cells[column].cat.codes.to_numpy()]

    def text(self, column: str) -> np.ndarray:
        return self.spread(column, np.array(self.distinct(column), object))

    def refuse(self, column: str, cell: str, problem: str) -> NoReturn:
        line = self.cells.index[np.argmax(self.cells[column] == cell)]
        raise InputError(f"{self.name}, line {line}, column {column}: '{cell[:60]}' {problem}")

    def _plain_number(self, cell: str) -> str:
        cell = cell.replace("\N{MINUS SIGN}", "-")
        return cell.replace(",", ".") if self.delimiter != "," or not re.search(r",\d{3}$", cell) else cell

    def is_numeric(self, column: str) -> bool:
        """Whether every cell is a number or missing. Leading zeros mark an identifier."""
        cells = [cell for cell in self.distinct(column) if cell.lower() not in MISSING]
        return all(_NUMBER.fullmatch(self._plain_number(cell)) and not re.match(r"0\d+$", cell) for cell in cells)

    def numbers(self, column: str, words: dict[str, float] | None = None) -> Floats:
        words = dict.fromkeys(MISSING, np.nan) | (words or {})
        cells = self.distinct(column)
        with_comma = next((cell for cell in cells if "," in cell), None)
        if with_comma and any("." in cell for cell in cells):
            self.refuse(column, with_comma, "has a comma where others have a point. Use one decimal mark only.")
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            if cell.lower() in words:
                values[index] = words[cell.lower()]
            elif _NUMBER.fullmatch(number := self._plain_number(cell)) and np.isfinite(float(number)):
                values[index] = float(number)
            else:
                self.refuse(column, cell, "is not a plain number. Correct it, or leave the cell empty.")
        return self.spread(column, values)


def read_table(location: Location, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """The table under the first line that `is_header`. `wanted` describes that line, should there be none."""
    return parse_table(read_text(location), location.name, is_header, wanted)


def parse_table(text: str, name: str, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    for skipped, line in enumerate(lines):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            names = [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=delimiter), [])]
            if is_header(names):
                body = text[sum(map(len, lines[:skipped])) + skipped :]
                return Table(name, _cells(name, body, delimiter, names, skipped), delimiter)
    first = next((line.strip() for line in lines if line.strip()), None)
    found = "is empty" if first is None else f"starts with '{first[:80]}'"
    raise InputError(f"{name} {found}. It needs a header line with {wanted}.")


def read_text(location: Location) -> str:
    data = location.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{location.name} is a damaged gzip file ({error}). Copy it again.") from error
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif b"\0" in data or data.startswith(b"PK\x03\x04"):
        raise InputError(f"{location.name} is not text, NetCDF or Zarr. Save it as CSV in UTF-8.")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            warn(f"{location.name} is not UTF-8, and is read as Windows-1252. If names look wrong, save it as UTF-8.")
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _cells(name: str, body: str, delimiter: str, header: list[str], skipped: int) -> pd.DataFrame:
    named = [column for column in header if column]
    if repeated := {column for column in named if [*map(str.lower, named)].count(column.lower()) > 1}:
        raise InputError(f"{name}: more than one column is called {listed(sorted(repeated))}. Rename or remove one.")
    # The header is read as a row, one cell wider than it is: pandas then neither drops nor shifts a longer row.
    widened = body.replace("\n", f"{delimiter}\n", 1) if "\n" in body else body + delimiter
    try:
        raw = pd.read_csv(
            io.BytesIO(widened.encode()),
            sep=delimiter,
            header=None,
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"in line (\d+)", str(error))
        if line:
            _refuse_long_row(name, int(line[1]) + skipped)
        raise InputError(f"{name}: a quotation mark is never closed. Close or remove it.") from error
    raw.index += skipped + 1
    cells = pd.DataFrame({position: _trimmed(column) for position, column in raw.iloc[1:].items()})
    filled = cells != ""
    if filled.iloc[:, -1].any():
        _refuse_long_row(name, int(filled.iloc[:, -1].idxmax()))
    cells = cells.loc[filled.any(axis=1), [position for position, column in enumerate(header) if column]]
    if cells.empty:
        raise InputError(f"{name} has a header and no rows. Check that the file is whole.")
    return cells.set_axis(named, axis=1).apply(lambda column: column.cat.remove_unused_categories())


def _refuse_long_row(name: str, line: int) -> NoReturn:
    raise InputError(f"{name}, line {line}: more cells than the header has. Put quotes round any cell with a comma.")


def _trimmed(column: pd.Series) -> pd.Series:
    cells = [cell.strip().strip("\ufeff\u200b") for cell in column.cat.categories]
    cells = [cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell for cell in cells]
    codes, distinct = pd.factorize(np.array([*cells, ""], object))  # the last serves the code -1 of a short row
    return pd.Series(pd.Categorical.from_codes(codes[column.cat.codes.to_numpy()], distinct), column.index)
