"""Decompress and decode any table file into plain text."""

import bz2
import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from dtc.io import limits
from dtc.io.storage.locations import Location
from dtc.io.tables import workbooks
from dtc.messages import InputError, warn

BLOCK_BYTES = 8_000_000
NOT_UTF8 = "is not UTF-8"
_JAPANESE_RAIN, _HEADER_BYTES = "降水量".encode("cp932"), 20_000  # the JMA's word for precipitation, in Shift-JIS
_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old Excel workbook. Save it as .xlsx or CSV.",
    b"%PDF": "is a PDF, not a table. Give CSV or .xlsx.",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("dtc-cp1252", _as_windows_1252)  # byte by byte, so that one stray byte spoils nothing else


class NotATable(InputError):
    """The file is not the kind of table that was wanted, as opposed to such a table with an error in it."""


class Sheet(NamedTuple):
    """A file, or one sheet of a workbook, as blocks of whole lines."""

    name: str
    blocks: Iterator[str]


def sheets(location: Location, start: int = 0, stop: int | None = None, encoding: str | None = None) -> Iterator[Sheet]:
    """Yield the file's sheets.

    If it `can_be_cut`, `start` and `stop` select the lines that begin between those bytes.
    """
    head = location.head(8)
    if head.startswith(b"PK\x03\x04"):
        yield from (Sheet(name, iter([text])) for name, text in workbooks.excel_sheets(location))
    elif head.startswith(b"PAR1"):
        yield Sheet(location.name, workbooks.parquet_blocks(location))
    elif problem := next((words for mark, words in _REFUSED.items() if head.startswith(mark)), None):
        raise NotATable(f"{location.name} {problem}")
    else:
        yield Sheet(location.name, _blocks(location, head, start, stop, encoding))


def whole(sheet: Sheet) -> str:
    blocks, size = [], 0
    for block in sheet.blocks:
        blocks.append(block)
        if (size := size + len(block)) > limits.WHOLE_TABLE_BYTES:
            raise InputError(f"{sheet.name} holds over {limits.WHOLE_TABLE_BYTES / 1e9:g} GB of text. Split it.")
    return "".join(blocks)


def can_be_cut(location: Location) -> bool:
    """Return whether the file can be read from any byte on, which needs uncompressed text with one-byte line ends."""
    head = location.head(4096)
    packed = head.startswith((*_COMPRESSED, b"PK\x03\x04", b"PAR1"))
    return not packed and location.member is None and b"\0" not in head and b"\n" in location.head(BLOCK_BYTES)


def lines_before(location: Location, start: int) -> int:
    """Count the lines that `sheets` leaves out when it is given this `start`."""
    with location.open() as file:
        ends = sum(file.read(min(BLOCK_BYTES, start - 1 - at)).count(b"\n") for at in range(0, start - 1, BLOCK_BYTES))
    return ends + (start > 0)


@contextmanager
def _unpacked(location: Location, head: bytes) -> Iterator[IO[bytes]]:
    opener = next((opener for mark, opener in _COMPRESSED.items() if head.startswith(mark)), None)
    with location.reporting("read it"), location.open() as file:
        if opener is gzip.open and location.member is None and (size := file.seek(0, io.SEEK_END)) > 18:
            file.seek(-4, io.SEEK_END)
            stated = int.from_bytes(file.read(4), "little")
            if stated <= 1032 * size:  # deflate can do no more, so a larger number is the end of a broken file
                _require_modest(location, stated)
        file.seek(0)
        try:
            yield opener(file) if opener else file
        except (gzip.BadGzipFile, zipfile.BadZipFile, EOFError, zlib.error) as error:
            kind = "gzip" if opener is gzip.open else "compressed"
            raise InputError(f"{location.name} is a damaged {kind} file ({error}). Copy it again.") from error


def _require_modest(location: Location, size: int) -> None:
    """Refuse a file that unpacks to implausibly many bytes."""
    if size > 64_000_000 and size > (most := limits.decompressed_bytes(location.size or location.info()["size"])):
        raise InputError(
            f"{location.name} unpacks to over {most / 1e6:,.0f} MB, which is implausible for its size. If the file is "
            "genuine, unpack it first."
        )


def _wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (start[first:200:2].count(0) / max(len(start[first:200:2]), 1) for first in (0, 1))
    return "utf-16-le" if odd > 0.7 and not even else "utf-16-be" if even > 0.7 and not odd else None


def _is_wide(encoding: str | None) -> bool:
    return encoding is not None and codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))


def _pieces(location: Location, file: IO[bytes], start: int, stop: int | None, encoding: str | None) -> Iterator[bytes]:
    """Yield blocks of bytes, with UTF-16 and UTF-32 recoded so that line ends are single bytes."""
    if start:
        file.seek(start - 1)
        file.readline(limits.LINE_BYTES)
    if stop is not None:
        data = file.read(max(stop - file.tell(), 0))
        yield data + (file.readline(limits.LINE_BYTES + 1) if data and not data.endswith(b"\n") else b"")
        return
    data, size = file.read(BLOCK_BYTES), 0
    encoding = encoding if _is_wide(encoding) else _wide_encoding(data)
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
    while data:
        _require_modest(location, size := size + len(data))
        following = file.read(BLOCK_BYTES)
        if len(following) < BLOCK_BYTES // 2:  # a short block could not show its date order, or its step
            data, following = data + following, file.read(BLOCK_BYTES)
        yield decoder.decode(data).encode() if decoder else data
        data = following


def _blocks(location: Location, head: bytes, start: int, stop: int | None, encoding: str | None) -> Iterator[str]:
    with _unpacked(location, head) as file:
        pieces = _pieces(location, file, start, stop, encoding)
        data = next(pieces, b"")
        if _is_wide(encoding) or head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = None
        elif encoding is None and _JAPANESE_RAIN in data[:_HEADER_BYTES]:
            encoding = "cp932"
        while data:
            if b"\0" in data:
                raise NotATable(
                    f"{location.name} is not text, a workbook, Parquet, NetCDF or Zarr. Unpack it, or save it as CSV."
                )
            _require_short_lines(location, data)
            following = next(pieces, b"")
            end = (data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1) if following else len(data)
            if end:
                yield _decoded(location, data[:end], encoding)
            data = data[end:] + following


def _require_short_lines(location: Location, data: bytes) -> None:
    at = 0
    while len(data) - at > limits.LINE_BYTES:
        end = max(data.rfind(mark, at, at + limits.LINE_BYTES + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            raise NotATable(f"{location.name} has a line of over {limits.LINE_BYTES / 1e6:g} MB, so it is not a table.")
        at = end + 1


def _decoded(location: Location, data: bytes, encoding: str | None) -> str:
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{location.name} is not text in {encoding} ({error}). Check --encoding.") from None
        warn(f"{location.name} {NOT_UTF8}, and is read as Windows-1252. If names look wrong, save it as UTF-8.")
        text = data.decode("utf-8-sig", errors="dtc-cp1252")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")
