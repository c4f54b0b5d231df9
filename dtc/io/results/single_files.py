"""Write the results that are a single file: CSV, NetCDF and GeoTIFF. The client writes each one atomically."""

import functools
import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import dask
import pandas as pd
import xarray as xr

from dtc.io.provenance import COMPLETE, Result
from dtc.io.storage import disk
from dtc.io.storage.locations import Location
from dtc.io.storage.zarr_stores import remove_folder
from dtc.io.tables.delimited import as_inert_text
from dtc.messages import InputError

TABLE_DIMS = "table_dimensions"  # the dimensions of the CSV's rows, where a result holds more than a table
ROW_NUMBERS = "table_row_numbers"  # 0 if its rows need no numbers
_SIDECAR = ".dtc.json"  # a CSV has no room for provenance
_EARLIER = "dtc_earlier"  # in a sidecar: the attributes of the CSV that is being replaced


def csv_attrs(file: Location) -> dict[str, Any]:
    """Return the attributes in a CSV's sidecar file, or none if the CSV has been edited since."""
    sidecar = file.with_suffix(_SIDECAR)
    if not sidecar.exists():
        return {}
    text, digest = sidecar.read_bytes(), hashlib.sha256(file.read_bytes()).hexdigest()
    try:
        latest = dict(json.loads(text))
        described = (dict(latest.pop(_EARLIER, {})), latest)
    except (ValueError, TypeError):
        return {}
    return next((attrs for attrs in described[::-1] if attrs.get("sha256") == digest), {})


def write_csv(result: Result, file: Location, earlier: dict[str, Any], confirm: Callable[[], None]) -> None:
    """Write a table and its sidecar file. While a table is being replaced, the sidecar describes both versions."""
    if isinstance(result, xr.DataTree):
        raise InputError(f"{file.name}: a fit is not a table. Save it as .zarr or .nc.")
    if TABLE_DIMS in result.attrs:
        result = result.drop_dims(set(result.dims) - set(result.attrs[TABLE_DIMS].split()))
    widest = max(result.data_vars.values(), key=lambda variable: variable.ndim)
    order = sorted(result.dims, key=lambda dim: (dim == "period", dim not in widest.dims))
    frame = result.compute().to_dataframe(order)
    frame = frame[[*result.data_vars, *(name for name in frame if name not in result.data_vars)]].reset_index()
    frame = frame if result.attrs.get(ROW_NUMBERS, 1) else frame.drop(columns=order)
    frame = frame[frame["time"].notna()] if "time" in frame else frame  # the padding of shorter tracks
    frame = frame.apply(_inert).rename(columns=as_inert_text)
    text = frame.to_csv(index=False, float_format="%.8g", lineterminator="\n").encode()
    attrs = result.attrs | {COMPLETE: 1, "sha256": hashlib.sha256(text).hexdigest()}
    sidecar = file.with_suffix(_SIDECAR)

    def describe(facts: dict[str, Any]) -> None:
        sidecar.write_bytes(json.dumps(facts, indent=1, default=str).encode())

    confirm()
    describe(attrs | {_EARLIER: earlier} if earlier else attrs)
    try:
        file.write_bytes(text)
    finally:
        with suppress(Exception):  # this only tidies up: the sidecar is already correct
            if not file.exists():
                sidecar.unlink()
            elif earlier and (standing := csv_attrs(file)):
                describe(standing)


def _inert(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind in "fiubM" else column.map(as_inert_text)


def write_netcdf(result: Result, file: Location, confirm: Callable[[], None]) -> None:
    """Write a NetCDF file in this process, copying lazy arrays chunk by chunk."""
    result = result.drop_encoding() if isinstance(result, xr.Dataset) else result.compute()
    result.attrs[COMPLETE] = 1
    write_whole(functools.partial(_to_netcdf, result), file, confirm)


def write_whole(write: Callable[[str], None], file: Location, confirm: Callable[[], None]) -> None:
    """Have `write` make a local scratch file, and then move or upload that to `file`."""
    folder = file.hidden(".dtc-scratch") if file.is_local else Location.of(tempfile.mkdtemp(prefix="dtc-"))
    try:
        if file.is_local:
            remove_folder(folder)  # a killed run may have left it
            os.makedirs(folder.path)
        path = f"{folder.path}/{uuid.uuid4().hex}"
        write(path)
        confirm()
        disk.patiently(os.replace, path, file.path) if file.is_local else file.fs.put_file(path, file.path)
    finally:
        remove_folder(folder)


def _to_netcdf(result: Result, path: str) -> None:
    """Write through HDF5, which crashes the process if a write fails.

    Failures and Ctrl-C are therefore hidden from it, and a Dask callback stops the copy before the next chunk.
    """
    with disk.ForgivingFile(path, "w+") as file, ThreadPoolExecutor(1) as aside:
        scheduler = functools.partial(dask.get, callbacks=[(None, None, lambda *_: file.check(), None, None)])
        with dask.config.set(scheduler=scheduler):
            try:
                aside.submit(result.to_netcdf, file, engine="h5netcdf", encoding=_compression(result)).result()
            except KeyboardInterrupt as interrupt:
                file.failure = interrupt
                raise
    file.check()


def _compression(result: Result) -> dict[str, Any]:
    """Compress large fields, which are mostly dry. Each stored chunk lies within one computed chunk."""
    large = {str(name): one for name, one in result.data_vars.items() if one.size > 1_000_000 and one.ndim > 2}
    chunks = {name: [max(sizes) for sizes in one.chunks] if one.chunks else one.shape for name, one in large.items()}
    return {name: {"zlib": True, "complevel": 1, "chunksizes": (1, *sizes[1:])} for name, sizes in chunks.items()}
