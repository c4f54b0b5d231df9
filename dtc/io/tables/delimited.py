"""Split delimited text, as programs and spreadsheets save it, into a table of cells."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd

from dtc.io import limits
from dtc.io.storage.locations import Location
from dtc.io.tables.decoding import NotATable, sheets, whole
from dtc.messages import InputError, counted, listed, note
from dtc.numerics.typing import Floats

_DASHES = ("-", "--", "---", "\N{EN DASH}", "\N{EM DASH}")
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "m", ".", "missing", *_DASHES})
SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 200
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal, or thousands
Parsed = TypeVar("Parsed")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACES = str.maketrans("\xa0\u2007\u202f", "   ", "\ufeff\u200b")  # no-break spaces, and those of no width
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def simplified(name: str) -> str:
    """Return a column's name without case, accents or punctuation: "Station ID" becomes "station_id"."""
    if not name.isascii():
        name = "".join(one for one in unicodedata.normalize("NFD", name) if not unicodedata.combining(one))
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def has_columns(names: Iterable[str], *groups: Iterable[str]) -> bool:
    """Return whether a header has one name from each group of simplified names."""
    present = set(map(simplified, names))
    return all(present.intersection(group) for group in groups)


def as_inert_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


@dataclass(frozen=True)
class Table:
    """Cells as trimmed text, in categorical columns so that each distinct cell is parsed once."""

    name: str
    cells: pd.DataFrame  # indexed by line number
    delimiter: str
    preamble: str = ""  # the lines above the header
    subheader: pd.DataFrame | None = None  # rows of units and the like, if they have been taken out of the cells

    def column(self, names: Iterable[str]) -> str | None:
        """Return the column that has the first of these simplified names, if any."""
        by_name = {simplified(column): column for column in self.cells}
        return next((by_name[name] for name in names if name in by_name), None)

    def distinct(self, column: str) -> list[str]:
        return list(self.cells[column].cat.categories.tolist())

    def spread(self, column: str, values: np.ndarray) -> np.ndarray:
        """Expand one value for each distinct cell into one value for each row."""
        return values[self.cells[column].cat.codes.to_numpy()]

    def text(self, column: str) -> np.ndarray:
        return self.spread(column, np.array(self.distinct(column), object))

    def is_any(self, column: str, words: Iterable[str]) -> np.ndarray:
        """Return whether each row's cell is one of these words, ignoring case."""
        wanted = {word.lower() for word in words}
        return self.spread(column, np.array([cell.lower() in wanted for cell in self.distinct(column)], bool))

    def take(self, rows: np.ndarray) -> "Table":
        return self if rows.all() else replace(self, cells=_without_unused(self.cells[rows]))

    def refuse(self, column: str, cell: str, problem: str) -> NoReturn:
        line = self.cells.index[np.argmax(self.cells[column] == cell)]
        raise InputError(f"{self.name}, line {line}, column {column}: '{cell[:60]}' {problem}")

    def _plain_number(self, cell: str) -> str:
        cell = re.sub(r"(?<=\d)[ \xa0\u202f'](?=\d{3}\b)", "", cell.replace("\N{MINUS SIGN}", "-"))
        return cell.replace(",", ".") if self.delimiter != "," or not re.search(r",\d{3}$", cell) else cell

    def is_numeric(self, column: str) -> bool:
        """Return whether every cell is a number or missing. A cell with leading zeros counts as an identifier."""
        cells = [cell for cell in self.distinct(column) if cell.lower() not in MISSING]
        return all(_NUMBER.fullmatch(self._plain_number(cell)) and not re.match(r"0\d+$", cell) for cell in cells)

    def numbers(self, column: str, words: dict[str, float] | None = None) -> Floats:
        """Parse a column as numbers. `words` gives the values of other cells, by their lower-case text."""
        words = dict.fromkeys(MISSING, np.nan) | (words or {})
        cells = self.distinct(column)
        with_comma = next((cell for cell in cells if "," in cell), None)
        if with_comma and any("." in cell for cell in cells):
            self.refuse(column, with_comma, "has a comma where others have a point. Use one decimal mark only.")
        self._require_sure_mark(column, cells)
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            if cell.lower() in words:
                values[index] = words[cell.lower()]
            elif _NUMBER.fullmatch(number := self._plain_number(cell)) and np.isfinite(float(number)):
                values[index] = float(number)
            else:
                self.refuse(column, cell, "is not a plain number. Correct it, or leave the cell empty.")
        return self.spread(column, values)

    def _require_sure_mark(self, column: str, cells: list[str]) -> None:
        """Refuse 1,530 where other columns have decimal points, or 1.530 beside commas: it may mean thousands."""
        marked = [cell for cell in cells if "," in cell or "." in cell]
        if self.delimiter == "," or not marked or not all(map(_GROUPED.fullmatch, marked)):
            return
        other = re.compile(r"[+-]?\d+%s\d+" % ("," if "." in marked[0] else r"\."))
        if any(other.fullmatch(cell) for name in self.cells for cell in self.distinct(name)[:200]):
            self.refuse(column, marked[0], "differs from other columns in its decimal mark. Remove any thousands mark.")


def read_table(location: Location, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """Read the table under the first line that `is_header`. `wanted` describes that line for the error message."""
    return first_sheet(location, lambda text, name: parse_table(text, name, is_header, wanted))


def first_sheet(location: Location, parse: Callable[[str, str], Parsed]) -> Parsed:
    """Return `parse(text, name)` of the file or, in a workbook, of the first sheet that `parse` accepts."""
    refusals = []
    for sheet in sheets(location):
        try:
            return parse(whole(sheet), sheet.name)
        except NotATable as error:
            refusals.append(error)
    raise refusals[0]


class Header(NamedTuple):
    above: int  # lines
    delimiter: str
    names: list[str]
    below: list[str]  # the cells of the next line that has any


def headers(text: str, name: str = "The table") -> Iterator[Header]:
    """Yield each way in which one of the first lines could be a header. Spaces are the last delimiter tried."""
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    if max(line.count(one) for line in lines for one in _DELIMITERS + " ") >= limits.COLUMNS:
        raise InputError(f"{name} has a line of over {limits.COLUMNS:,} columns. Give a row for each station and date.")
    filled = [index for index, line in enumerate(lines) if line.strip(_DELIMITERS + ' "')]
    for delimiters in (_DELIMITERS, " "):
        for index, following in zip(filled, [*filled[1:], None], strict=False):
            present = sorted((one for one in delimiters if one in lines[index].strip()), key=lines[index].count)
            for delimiter in present[::-1]:
                names = split(lines[index].lstrip("#\ufeff"), delimiter)
                below = [] if following is None else split(lines[following], delimiter)
                if delimiter != " " or len(below) == len(names):
                    yield Header(index, delimiter, names, below)


def first_lines(text: str, count: int) -> str:
    return "".join(f"{line}\n" for line in text.split("\n", count)[:count])


def split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ") if delimiter == " " else line
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])
    except csv.Error:
        return []
    return [trimmed(cell) for cell in cells]


def parse_table(text: str, name: str, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    header = next((header for header in headers(text, name) if is_header(header.names)), None)
    if header is None:
        raise no_header(text, name, wanted)
    return table_under(header, text, name)


def no_header(text: str, name: str, wanted: str) -> NotATable:
    first = re.search(r"\S.{0,79}", text)
    found = "is empty" if first is None else f"starts with '{first[0].strip()}'"
    return NotATable(f"{name} {found}. It needs a header line with {wanted}.")


def table_under(header: Header, text: str, name: str, shift: int = 0) -> Table:
    """Read the table under this header. `shift` is added to the line numbers."""
    *preamble, _, body = (text + "\n" * (not text.endswith("\n"))).split("\n", header.above + 1)
    table = Table(name, _cells(name, body, header, header.above + shift), header.delimiter, "\n".join(preamble))
    count = len(table.cells)
    kept = count_before_footnotes(count, lambda row: table.cells.iloc[row].tolist(), name)
    return table.take(np.arange(count) < kept)


def count_before_footnotes(count: int, row_at: Callable[[int], list[str]], name: str) -> int:
    """Return the number of data rows, excluding trailing footnotes and totals."""
    kept = count
    while kept > max(count - 20, 1):
        cells = [cell.strip()[:200] for cell in row_at(kept - 1) if cell.strip()] or [""]
        is_remark = len(cells) == 1 and re.search(r"^#|[^\W\d]{3}.* ", cells[0])
        if not (is_remark or SUMMARY.fullmatch(cells[0])):
            break
        kept -= 1
    if kept < count:
        note(f"{name}: skipped {counted(count - kept, 'line')} of remarks or totals at its end.")
    return kept


def require_distinct(names: list[str], name: str) -> None:
    counts = Counter(column.lower() for column in names if column)
    if repeated := {column for column in names if counts[column.lower()] > 1}:
        raise InputError(f"{name}: more than one column is called {listed(sorted(repeated))}. Rename or remove one.")


def _cells(name: str, body: str, header: Header, skipped: int) -> pd.DataFrame:
    named = [column for column in header.names if column]
    require_distinct(named, name)
    # A first row one cell wider than the header, so that pandas neither drops nor shifts a longer one.
    delimiter = header.delimiter
    widened = delimiter.join("-" * (len(header.names) + 1)) + "\n" + body
    try:
        raw = pd.read_csv(
            io.BytesIO(widened.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        for number, line in enumerate(body.split("\n"), skipped + 2):
            if len(split(line, delimiter)) > len(header.names) + 1:
                refuse_long_row(name, number)
        raise InputError(f"{name}: a quotation mark is never closed. Close or remove it.") from error
    raw.index += skipped + 1
    cells = pd.DataFrame({position: _trimmed(column) for position, column in raw.iloc[1:].items()})
    filled = np.array([_differs(column, "") for _, column in cells.items()])
    if filled[-1].any():
        refuse_long_row(name, cells.index[filled[-1].argmax()])
    # Files that were joined end to end repeat their header.
    is_row = np.any([_differs(cells[at], column) for at, column in enumerate(header.names) if column], axis=0)
    cells = cells.loc[filled.any(0) & is_row, [position for position, column in enumerate(header.names) if column]]
    if cells.empty:
        raise NotATable(f"{name} has a header and no rows. Check that the file is complete.")
    return _without_unused(cells.set_axis(named, axis=1))


def _differs(column: pd.Series, cell: str) -> np.ndarray:
    return (column.cat.categories.to_numpy() != cell)[column.cat.codes.to_numpy()]


def categorical(codes: np.ndarray, values: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(values, dtype=object), validate=False)


def _without_unused(cells: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for name, column in cells.items():
        codes, values = column.cat.codes.to_numpy(), column.cat.categories.to_numpy()
        used = np.bincount(codes, minlength=len(values)) > 0
        columns[name] = categorical((used.cumsum() - 1)[codes], values[used])
    return pd.DataFrame(columns, cells.index)


def refuse_long_row(name: str, line: int) -> NoReturn:
    raise InputError(f"{name}, line {line}: more cells than the header has. Put quotes round any cell with a comma.")


def trimmed(cell: str) -> str:
    cell = cell.strip() if cell.isascii() else cell.translate(_SPACES).strip()
    if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS):
        return cell[1:]
    return cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell  # Excel's way to keep leading zeros


def _trimmed(column: pd.Series) -> pd.Series:
    cells = [trimmed(cell) for cell in column.cat.categories.tolist()]
    codes, distinct = pd.factorize(np.array([*cells, ""], object))  # the last serves the code -1 of a short row
    return pd.Series(categorical(codes[column.cat.codes.to_numpy()], distinct), column.index)
