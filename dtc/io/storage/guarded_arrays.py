"""An xarray backend whose lazy arrays name their file when they cannot be read, even later and on a worker."""

import gc
import itertools
import threading
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint, list_engines
from xarray.core import indexing

from dtc.cluster.failures import RunFailure
from dtc.io.storage.checksums import damaged
from dtc.io.storage.remote import cause_of
from dtc.messages import InputError

_pause_lock = threading.RLock()
_pauses: list[bool] = []  # for each pause under way, whether collection was on before the first


@contextmanager
def collection_paused() -> Iterator[None]:
    """Keep the garbage collector from starting while HDF5 reads or writes through a Python file.

    h5py holds its one lock meanwhile, and needs it to close a forgotten file. If the collector found such a file in the
    thread that serves the request, each thread would wait for the other for ever.
    """
    with _pause_lock:
        _pauses.append(_pauses[0] if _pauses else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _pause_lock:
            was_on = _pauses.pop()
            if was_on and not _pauses:
                gc.enable()
        collect_if_due()


def collect_if_due() -> None:
    """Collect young garbage during a long pause, in a thread that is outside HDF5 and for which nothing waits."""
    if any(_pauses) and gc.get_count()[0] > gc.get_threshold()[0]:
        gc.collect(1)


def pausing_if(is_needed: bool) -> AbstractContextManager[None]:
    return collection_paused() if is_needed else nullcontext()


class GuardedArray(BackendArray):
    """A variable's lazy values, which turn a failure to read or decode into a message."""

    def __init__(self, variable: xr.Variable, path: str, name: str, is_remote_hdf5: bool) -> None:
        self.array, self.shape, self.dtype = indexing.as_indexable(variable._data), variable.shape, variable.dtype
        self.chunk_shape = variable.encoding.get("chunks") or variable.encoding.get("chunksizes") or ()
        self.path, self.name, self.is_remote_hdf5 = path, name, is_remote_hdf5

    def _read(self, key: Any) -> np.ndarray:
        with pausing_if(self.is_remote_hdf5):
            return np.asarray(indexing.apply_indexer(self.array, key))

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            return self._read(key)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec has its own classes
            if isinstance(error, OSError) and error.errno:
                raise RunFailure(
                    f"{self.name}: could not read {self.path} ({cause_of(error)}). Check the path and its permissions."
                ) from error
            raise damaged(self.name, f"{self._culprit(key)} cannot be decoded ({cause_of(error)})") from None

    def _culprit(self, key: Any) -> str:
        """Find the chunk that failed, by reading those of the selection one at a time."""
        if self.shape and len(self.chunk_shape) == len(self.shape):
            parts = zip(key.tuple, self.shape, self.chunk_shape, strict=True)
            touched = [np.unique(np.arange(size)[part] // chunk).tolist() for part, size, chunk in parts]
            for index in itertools.product(*touched):
                cuts = (slice(at * size, (at + 1) * size) for at, size in zip(index, self.chunk_shape, strict=True))
                try:
                    self._read(indexing.BasicIndexer(tuple(cuts)))
                except Exception:
                    return f"the chunk {self.path}/{'.'.join(map(str, index))}"
        return f"the variable {self.path}"


class GuardedBackend(BackendEntrypoint):
    """Open a file with the xarray engine `reader`, and guard its variables. `name` is the file's name for messages."""

    def open_dataset(self, filename_or_obj: Any, **options: Any) -> xr.Dataset:
        reader, name = options.pop("reader"), options.pop("name")
        data: xr.Dataset = list_engines()[reader].open_dataset(filename_or_obj, **options)
        _guard(data.variables, "", name, is_remote_hdf5(filename_or_obj, reader))
        return data

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        reader, name = options.pop("reader"), options.pop("name")
        tree: xr.DataTree = list_engines()[reader].open_datatree(filename_or_obj, **options)
        for node in tree.subtree:
            _guard(node.variables, node.path, name, is_remote_hdf5(filename_or_obj, reader))
        return tree


def is_remote_hdf5(source: object, reader: str) -> bool:
    return reader == "h5netcdf" and not isinstance(source, str)


def _guard(variables: Mapping[Hashable, xr.Variable], group: str, name: str, is_remote: bool) -> None:
    for key, variable in variables.items():
        if not variable._in_memory:
            path = f"{group}/{key}".lstrip("/")
            variable.data = indexing.LazilyIndexedArray(GuardedArray(variable, path, name, is_remote))
