"""Save and open results. An earlier result is replaced only on request, and only by a whole one."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import pandas as pd
import xarray as xr

from dtc.io.arrays import engine_of, opening
from dtc.io.locations import Location, PathLike, find_one
from dtc.io.provenance import COMPLETE, JOB, KIND, Result, identity_of, require_readable
from dtc.io.tables import as_inert_text
from dtc.io.zarr_writer import read_attrs, set_complete, write_zarr
from dtc.messages import InputError, note

ARRAYS, TABLES = (".zarr", ".nc"), (".csv", ".zarr", ".nc")
REPORT_MARK = '<meta name="generator" content="dtc">'
TABLE_DIMS = "table_dimensions"  # of a result that is more than a table: those along which its CSV has rows
_SIDECAR = ".dtc.json"  # a CSV has no room for provenance


@dataclass(frozen=True)
class Output:
    """A place for a result. Making one checks it, so that a refusal comes before the work."""

    location: Location
    overwrite: bool
    resume: bool

    @classmethod
    def at(cls, path: PathLike, suffixes: tuple[str, ...], overwrite: bool = False, resume: bool = False) -> "Output":
        output = cls(Location.of(path), overwrite, resume)
        if output.suffix not in suffixes:
            raise InputError(f"{output.location.name}: this result is saved as {' or '.join(suffixes)}. Change --out.")
        output._check()
        return output

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.location.url)[1].lower()

    @property
    def _partial(self) -> Location:
        return self.location.with_suffix(".partial")

    def _check(self) -> None:
        name = self.location.name
        if self.location.is_local:
            folder = os.path.dirname(self.location.path)
            while not os.path.exists(folder):
                folder = os.path.dirname(folder)
            if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
                raise InputError(f"{name}: {folder} is not a folder that can be written to. Change --out.")
        if self._partial.exists() and KIND not in read_attrs(self._partial):
            raise InputError(f"{self._partial.name} is in the way, and is not dtc's. Move it, or change --out.")
        if not self.location.exists():
            return
        attrs = self._existing_attrs()
        if KIND not in attrs:
            raise InputError(f"{name} exists and is not a result as dtc wrote it, so it stays. Change --out.")
        if not (self.overwrite or self.resume):
            if attrs.get(COMPLETE, 1) != 1:
                raise InputError(f"{name} is from a run that has not finished. Use --resume, or --overwrite.")
            raise InputError(f"{name} exists. Use --overwrite to replace it, or change --out.")

    def _existing_attrs(self) -> dict[str, object]:
        location = self.location
        if self.suffix == ".zarr":
            return read_attrs(location)
        try:
            if self.suffix == ".html":
                return {KIND: "report"} if REPORT_MARK.encode() in location.head(1000) else {}
            if self.suffix == ".nc":
                with opening(location, "h5netcdf") as (source, options), xr.open_dataset(source, **options) as data:
                    return {str(key): value for key, value in data.attrs.items()}
            attrs = dict(json.loads(location.with_suffix(_SIDECAR).read_bytes()))
            return attrs if attrs.get("sha256") == hashlib.sha256(location.read_bytes()).hexdigest() else {}
        except (ValueError, TypeError):
            return {}

    def write_text(self, text: str) -> None:
        self._check()
        with self.location.reporting("write it"):
            self.location.write_bytes(text.encode())

    def write(self, result: Result) -> None:
        if KIND not in result.attrs:
            raise InputError("Only dtc's results can be saved this way; use xarray's to_zarr or to_netcdf.")
        self._check()
        result = result.copy()
        result.attrs = {key: value for key, value in result.attrs.items() if key not in (JOB, COMPLETE)}
        result.attrs[JOB] = job = identity_of(result)
        existing = self._existing_attrs() if self.location.exists() else {}
        whole = bool(existing) and existing.get(COMPLETE, 1) == 1
        if self.resume and whole and existing.get(JOB) == job:
            note(f"{self.location.name} is already complete.")
            return
        store = self.location if self.suffix == ".zarr" and not whole else self._partial
        resume = self.resume and read_attrs(store).get(JOB) == job
        if self.resume and not (resume or self.overwrite) and (existing or store.exists()):
            raise InputError(
                f"{self.location.name} was begun with other inputs or settings, so --resume cannot continue it. "
                "Use --overwrite to start again."
            )
        with self.location.reporting("write it"):
            if self.suffix == ".csv":
                self._write_csv(result)
            elif self.suffix == ".nc":
                self._write_netcdf(result, resume)
            else:
                with _removed_if_refused(store):
                    write_zarr(result, store, resume)
                if whole:
                    _replace_store(self.location, store)
                self._partial.remove()

    def _write_csv(self, result: Result) -> None:
        if isinstance(result, xr.DataTree):
            raise InputError(f"{self.location.name}: a fit is not a table. Save it as .zarr or .nc.")
        if TABLE_DIMS in result.attrs:
            result = result.drop_dims(set(result.dims) - set(result.attrs[TABLE_DIMS].split()))
        widest = max(result.data_vars.values(), key=lambda variable: variable.ndim)
        order = sorted(result.dims, key=lambda dim: (dim == "period", dim not in widest.dims))
        frame = result.compute().to_dataframe(order)
        frame = frame[[*result.data_vars, *(name for name in frame if name not in result.data_vars)]].reset_index()
        frame = frame[frame["time"].notna()] if "time" in frame else frame  # the padding of shorter tracks
        text = frame.apply(_inert).rename(columns=as_inert_text).to_csv(index=False, float_format="%.8g").encode()
        attrs = result.attrs | {COMPLETE: 1, "sha256": hashlib.sha256(text).hexdigest()}
        self.location.write_bytes(text)
        self.location.with_suffix(_SIDECAR).write_bytes(json.dumps(attrs, indent=1, default=str).encode())

    def _write_netcdf(self, result: Result, resume: bool) -> None:
        """One process must write the file, so workers fill a Zarr store that is then copied chunk by chunk."""
        if isinstance(result, xr.Dataset) and any(variable.chunks for variable in result.variables.values()):
            with _removed_if_refused(self._partial):
                write_zarr(result, self._partial, resume)
            with opening(self._partial, "zarr") as (source, options):
                result = xr.open_dataset(source, **options)
        result = result.drop_encoding() if isinstance(result, xr.Dataset) else result.compute()
        result.attrs[COMPLETE] = 1
        folder = os.path.dirname(self.location.path) if self.location.is_local else tempfile.gettempdir()
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".dtc-") as scratch, dask.config.set(scheduler="sync"):
            path = os.path.join(scratch, "result.nc")
            result.to_netcdf(path, engine="h5netcdf", encoding=_compression(result))
            (os.replace if self.location.is_local else self.location.fs.put_file)(path, self.location.path)
        self._partial.remove()


def _compression(result: Result) -> dict[str, Any]:
    """For large fields, most of which are dry. A stored chunk lies within one that was computed."""
    large = {str(name): one for name, one in result.data_vars.items() if one.size > 1_000_000 and one.ndim > 2}
    chunks = {name: [max(sizes) for sizes in one.chunks] if one.chunks else one.shape for name, one in large.items()}
    return {name: {"zlib": True, "complevel": 1, "chunksizes": (1, *sizes[1:])} for name, sizes in chunks.items()}


def _inert(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind in "fiubM" else column.map(as_inert_text)


@contextmanager
def _removed_if_refused(store: Location) -> Iterator[None]:
    """Bad input leaves nothing behind. A failure of storage or of the run leaves what --resume can use."""
    try:
        yield
    except InputError as error:
        if error.__cause__ is None:
            store.remove()
        raise


def _replace_store(old: Location, new: Location) -> None:
    if old.is_local:
        with tempfile.TemporaryDirectory(dir=os.path.dirname(old.path), prefix=".dtc-") as scratch:
            aside = os.path.join(scratch, "replaced")
            os.rename(old.path, aside)
            try:
                os.rename(new.path, old.path)
            except BaseException:
                os.rename(aside, old.path)
                raise
        return
    # An object store cannot rename. The copy is marked incomplete until it ends, and `new` stays whole till then.
    set_complete(old, False)
    marks = ("/.zmetadata", "/.zattrs")
    for path in set(old.fs.find(old.path)) - {old.path + mark for mark in marks}:
        old.fs.rm_file(path)
    keys = [path.removeprefix(new.path) for path in new.fs.find(new.path)]
    for key in [*(key for key in keys if key not in marks), *marks]:
        old.fs.cp_file(new.path + key, old.path + key)


def save(result: Result, path: PathLike, *, overwrite: bool = False, resume: bool = False) -> None:
    """Compute and store a result as .zarr, .nc or, for a table, .csv; locally or at any fsspec URL.

    `overwrite` replaces an earlier dtc result, once the new one is whole. `resume` finishes an interrupted
    write of the same job.
    """
    Output.at(path, TABLES, overwrite, resume).write(result)


def open_result(path: PathLike) -> Result:
    """A stored fit as a DataTree, or any other result as a lazy Dataset. Refuses an incomplete store."""
    location = find_one(path)
    require_readable(read_attrs(location), location.name)
    engine = engine_of(location)
    if engine is not None:
        with opening(location, engine) as (source, options):
            tree = xr.open_datatree(source, **options)
            require_readable(tree.attrs, location.name)
            if KIND in tree.attrs:
                return tree.load() if tree.children else tree.to_dataset()
    raise InputError(f"{location.name} is not a stored dtc result. Give a .zarr or .nc that dtc wrote with --out.")


def open_fit(fit: xr.DataTree | PathLike, kind: str) -> xr.DataTree:
    result = fit if isinstance(fit, xr.DataTree | xr.Dataset) else open_result(fit)
    if not isinstance(result, xr.DataTree) or result.attrs.get(KIND) != kind:
        name = "This" if result is fit else Location.of(str(fit)).name
        command = kind.replace("_", " ")
        raise InputError(f"{name} holds {result.attrs.get(KIND, 'no dtc result')}. Give the output of `dtc {command}`.")
    return result
