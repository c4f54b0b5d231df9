"""Group the files into batches of similar size, and read each batch one block of text at a time."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dtc.io.gauges.files.formats import is_read_in_order, prepared, recognise
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import Rows
from dtc.io.storage.locations import Location
from dtc.io.tables import decoding
from dtc.io.tables.station_lists import parse_stations
from dtc.messages import InputError, recording

_BATCH_BYTES, _FILES_A_BATCH = 16_000_000, 200
_GARBLED = re.compile(r"[^\x00-\x7f]")
_USUAL_COMPRESSION, _HEAD_BYTES = 8, 100_000


@dataclass(frozen=True)
class Piece:
    """A whole file, or those of its lines that begin from byte `start` up to byte `stop`."""

    location: Location
    start: int = 0
    stop: int | None = None

    @property
    def size(self) -> int:
        """The approximate number of bytes, once decompressed."""
        if self.stop is not None:
            return self.stop - self.start
        if self.location.member is not None:
            return self.location.archive().getinfo(self.location.member).file_size
        packed = self.location.url.lower().endswith((".gz", ".bz2", ".parquet", ".xlsx"))
        return (self.location.size or 0) * (_USUAL_COMPRESSION if packed else 1)


@dataclass(frozen=True)
class Skipped:
    """A file or sheet that holds no records; it may be a list of stations."""

    name: str
    refusal: str
    stations: xr.Dataset | None


def plan_batches(locations: Sequence[Location]) -> list[list[Piece]]:
    found: list[list[Piece]] = [[]]
    size = 0
    for piece in itertools.chain.from_iterable(map(_pieces, locations)):
        if found[-1] and (size + piece.size > _BATCH_BYTES or len(found[-1]) == _FILES_A_BATCH):
            found, size = [*found, []], 0
        found[-1].append(piece)
        size += piece.size
    return found


def _pieces(location: Location) -> list[Piece]:
    size = location.size or 0
    if size <= 2 * _BATCH_BYTES or location.url.startswith("http") or not decoding.can_be_cut(location):
        return [Piece(location)]
    if is_read_in_order(location.head(_HEAD_BYTES)):
        return [Piece(location)]
    edges = np.linspace(0, size, size // decoding.BLOCK_BYTES + 2).astype(int).tolist()
    return [Piece(location, start, stop) for start, stop in itertools.pairwise(edges)]


def read_piece(piece: Piece, options: GaugeOptions) -> Iterator[Rows | Skipped]:
    """Yield the piece's rows. Their line numbers count from its start, which `first_line` locates in the file."""
    if piece.start:
        yield from _read_within(piece, options)
        return
    refusals: list[Skipped] = []
    any_read = False
    for sheet in _sheets(piece, options, refusals):
        first = ""
        try:
            with recording(silent=True) as said:
                first = next(sheet.blocks, "")
                text, added = prepared(first, options)
                form = recognise(text, sheet.name, options)
                rows = form.read(text, sheet.name, -added)
        except decoding.NotATable as error:
            is_garbled = any(decoding.NOT_UTF8 in message for _, message in said.messages) and _GARBLED.search(
                str(error)
            )
            remedy = " It is not UTF-8; if its names look wrong, give its --encoding." if is_garbled else ""
            refusals.append(Skipped(sheet.name, f"{error}{remedy}", _station_list(first, sheet)))
            continue
        said.replay()
        any_read, shift = True, first.count("\n") - form.preamble.count("\n")
        yield from _only(rows, options)
        for block in filter(str.strip, sheet.blocks):
            yield from _only(form.read(form.preamble + block, sheet.name, shift), options)
            shift += block.count("\n")
    if not (any_read or piece.location.found or any(one.stations is not None for one in refusals)):
        raise InputError(refusals[0].refusal if refusals else f"{piece.location.name} is empty.")
    yield from refusals


def _sheets(piece: Piece, options: GaugeOptions, refusals: list[Skipped]) -> Iterator[decoding.Sheet]:
    try:
        yield from decoding.sheets(piece.location, 0, piece.stop, options.encoding)
    except decoding.NotATable as error:
        refusals.append(Skipped(piece.location.name, str(error), None))


def _station_list(first: str, sheet: decoding.Sheet) -> xr.Dataset | None:
    try:
        with recording(silent=True):
            stations = parse_stations(first, sheet.name)
            if "lon" not in stations:
                return None
            rest = decoding.whole(sheet)
            return parse_stations(first + rest, sheet.name) if rest else stations
    except InputError:
        return None


def _read_within(piece: Piece, options: GaugeOptions) -> Iterator[Rows]:
    location = piece.location
    try:
        with recording(silent=True):
            head = next(next(decoding.sheets(location, 0, decoding.BLOCK_BYTES // 8, options.encoding)).blocks)
            form = recognise(prepared(head, options)[0], location.name, options)
    except decoding.NotATable:
        return  # the first piece says so
    for block in filter(str.strip, next(decoding.sheets(location, piece.start, piece.stop, options.encoding)).blocks):
        above = form.preamble.count("\n")
        try:
            rows = form.read(form.preamble + block, location.name, -above)
        except InputError:
            # Counting the lines before is slow, so it is done only for the sake of the message.
            form.read(form.preamble + block, location.name, first_line(piece) - above)
            raise
        yield from _only(rows, options)


def first_line(piece: Piece) -> int:
    return decoding.lines_before(piece.location, piece.start) if piece.start else 0


def _only(rows: Rows | None, options: GaugeOptions) -> Iterator[Rows]:
    """Yield the rows, if there are any, of the stations that `options.only` keeps."""
    if rows is not None and options.only is not None:
        rows = rows.take(rows.station.categories.isin(options.only)[rows.station.codes])
    if rows is not None:
        yield rows
