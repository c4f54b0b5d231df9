"""Excel workbooks and Parquet files as CSV text, so that one reader serves them all."""

import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from dtc.io import limits
from dtc.io.storage.locations import Location
from dtc.messages import InputError

_CELLS_A_BLOCK = 1_500_000
_MOST_SHEET_CELLS = 200_000_000


def excel_sheets(location: Location) -> Iterator[tuple[str, str]]:
    """Yield the name and CSV text of each visible sheet that is not empty."""
    import openpyxl

    data = location.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise InputError(f"{location.name} is an archive, not an .xlsx workbook. Unpack it, or save it as CSV.")
            if sum(one.file_size for one in archive.infolist()) > limits.decompressed_bytes(len(data)):
                raise InputError(f"{location.name} unpacks to an implausible size for a workbook. Save it as CSV.")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles that it does not know
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        texts = {one.title: _sheet_text(one, location.name) for one in book.worksheets if one.sheet_state == "visible"}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, TypeError, OSError) as error:
        raise InputError(
            f"{location.name} is not text or an intact .xlsx workbook ({error}). Save it again."
        ) from error
    filled = {title: text for title, text in texts.items() if text.strip()} or {"": ""}
    for title, text in filled.items():
        yield f"{location.name}, sheet {title}" if len(filled) > 1 else location.name, text


def _sheet_text(sheet: Any, name: str) -> str:
    sheet.reset_dimensions()  # some programs state a size that would cut the rows short
    writer, cells = csv.writer(text := io.StringIO(), lineterminator="\n"), 0
    for row in sheet.iter_rows():
        if (cells := cells + len(row) + 1) > _MOST_SHEET_CELLS:
            raise InputError(f"{name} has a sheet of over {_MOST_SHEET_CELLS:,} cells. Save it as CSV.")
        texts = [_shown(cell) for cell in row]
        while texts and not texts[-1]:
            texts.pop()
        writer.writerow(texts)
    return text.getvalue()


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return (value + datetime.timedelta(seconds=30)).isoformat(" ", "minutes").removesuffix(" 00:00")
    if isinstance(value, int | float) and value == int(value):
        padded = re.fullmatch(r"0+", cell.number_format or "")  # an identifier that shows leading zeros
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else " ".join(str(value).split("\n"))


def parquet_blocks(location: Location) -> Iterator[str]:
    """Yield blocks of CSV text. In a partitioned table, each folder named KEY=value adds a column."""
    try:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(f"{location.name} is Parquet, which needs pyarrow. Install the extra [parquet].") from error

    keys = re.findall(r"(\w+)=([^/\\]+)(?=[/\\])", f"{location.url}/{location.member or ''}".rstrip("/"))
    with location.reporting("read it"), location.open() as file:
        try:
            source = parquet.ParquetFile(file)
            rows = max(_CELLS_A_BLOCK // max(len(source.schema_arrow), 1), 100)
            rows = -(-source.metadata.num_rows // max(source.metadata.num_rows // rows, 1))  # none is short
            for index, batch in enumerate(source.iter_batches(max(rows, 1), use_threads=False)):
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                if (unnamed := columns.pop("__index_level_0__", None)) and pa.types.is_temporal(unnamed.type):
                    columns = {"date": unnamed} | columns
                columns = {name: one for name, one in columns.items() if not pa.types.is_nested(one.type)}
                columns |= {key: pa.repeat(unquote(value), len(batch)) for key, value in keys if key not in columns}
                options = arrow_csv.WriteOptions(include_header=not index)
                arrow_csv.write_csv(pa.table(columns), text := io.BytesIO(), options)
                yield text.getvalue().decode()
        except pa.ArrowException as error:
            raise InputError(f"{location.name} is a damaged Parquet file ({error}). Copy it again.") from error
