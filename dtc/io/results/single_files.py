"""Results that are one file, CSV, NetCDF or GeoTIFF. The client writes them, and each takes its place whole."""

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

TABLE_DIMS = "table_dimensions"  # of a result that is more than a table: those along which its CSV has rows
_SIDECAR = ".dtc.json"  # a CSV has no room for provenance
_EARLIER = "dtc_earlier"  # in a sidecar: the attributes of the CSV that is being replaced


def csv_attrs(file: Location) -> dict[str, Any]:
    """Those of its sidecar, unless it has been edited."""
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
    """The two files cannot change at once, so meanwhile the sidecar describes both the earlier table and this one."""
    if isinstance(result, xr.DataTree):
        raise InputError(f"{file.name}: a fit is not a table. Save it as .zarr or .nc.")
    if TABLE_DIMS in result.attrs:
        result = result.drop_dims(set(result.dims) - set(result.attrs[TABLE_DIMS].split()))
    widest = max(result.data_vars.values(), key=lambda variable: variable.ndim)
    order = sorted(result.dims, key=lambda dim: (dim == "period", dim not in widest.dims))
    frame = result.compute().to_dataframe(order)
    frame = frame[[*result.data_vars, *(name for name in frame if name not in result.data_vars)]].reset_index()
    frame = frame[frame["time"].notna()] if "time" in frame else frame  # the padding of shorter tracks
    text = frame.apply(_inert).rename(columns=as_inert_text).to_csv(index=False, float_format="%.8g").encode()
    attrs = result.attrs | {COMPLETE: 1, "sha256": hashlib.sha256(text).hexdigest()}
    sidecar = file.with_suffix(_SIDECAR)

    def describe(facts: dict[str, Any]) -> None:
        sidecar.write_bytes(json.dumps(facts, indent=1, default=str).encode())

    confirm()
    describe(attrs | {_EARLIER: earlier} if earlier else attrs)
    try:
        file.write_bytes(text)
    finally:
        with suppress(Exception):  # only tidying: the sidecar is true as it stands
            if not file.exists():
                sidecar.unlink()
            elif earlier and (standing := csv_attrs(file)):
                describe(standing)


def _inert(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind in "fiubM" else column.map(as_inert_text)


def write_netcdf(result: Result, file: Location, confirm: Callable[[], None]) -> None:
    """Lazy arrays are copied chunk by chunk, in this process."""
    result = result.drop_encoding() if isinstance(result, xr.Dataset) else result.compute()
    result.attrs[COMPLETE] = 1
    write_whole(functools.partial(_to_netcdf, result), file, confirm)


def write_whole(write: Callable[[str], None], file: Location, confirm: Callable[[], None]) -> None:
    """`write` makes a local file, which then takes its place."""
    folder = file.hidden(".dtc-scratch") if file.is_local else Location.of(tempfile.mkdtemp(prefix="dtc-"))
    remove_folder(folder)  # what a killed run left
    try:
        os.makedirs(folder.path, 0o700)
        path = os.path.join(folder.path, uuid.uuid4().hex)
        write(path)
        confirm()
        (os.replace if file.is_local else file.fs.put_file)(path, file.path)
    finally:
        remove_folder(folder)


def _to_netcdf(result: Result, path: str) -> None:
    """HDF5 crashes the process if a write fails. So it sees no failure, nor Ctrl-C, and is stopped between chunks."""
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
    """For large fields, most of which are dry. A stored chunk lies within one that was computed."""
    large = {str(name): one for name, one in result.data_vars.items() if one.size > 1_000_000 and one.ndim > 2}
    chunks = {name: [max(sizes) for sizes in one.chunks] if one.chunks else one.shape for name, one in large.items()}
    return {name: {"zlib": True, "complevel": 1, "chunksizes": (1, *sizes[1:])} for name, sizes in chunks.items()}
