"""Find the client's own files in a graph, and send the small ones to workers that cannot see them."""

import io
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import WorkerPlugin
from xarray.backends import CachingFileManager
from zarr.storage import LocalStore

from dtc.cluster.failures import RunFailure, UnfitCluster
from dtc.cluster.shipped_files import ClientFile, DiskStore, copies
from dtc.messages import listed

MOST_BYTES = 128_000_000  # the files go through the scheduler's memory to every worker


class _FileFinder(cloudpickle.Pickler):
    """A pickler that finds the client's files. Pickling visits all that a worker would get, however deeply nested."""

    def __init__(self, buffer: io.BytesIO) -> None:
        super().__init__(buffer)
        self.files: dict[str, ClientFile] = {}

    def _file(self, path: str) -> ClientFile:
        if path not in self.files:
            try:
                self.files[path] = ClientFile.at(path)
            except OSError as error:
                raise RunFailure(f"{path}: could not read it ({error.strerror}). Check the path.") from error
        return self.files[path]

    def reducer_override(self, item: Any) -> Any:
        kind = type(item)
        if issubclass(kind, LocalStore) and item.read_only:
            return partial(DiskStore, read_only=True), (item.root,), {"file": self._file(str(item.root))}
        if kind is CachingFileManager:
            opener, arguments, *rest = item.__getstate__()
            if arguments and _is_file(arguments[0]) and rest[0] == "r":
                state = (_open_here, (opener, self._file(arguments[0]), *arguments[1:]), *rest)
                return object.__new__, (kind,), state
        elif kind.__name__ == "FileStream" and _is_file(item.path):  # cfgrib's handle on a GRIB file
            return object.__new__, (kind,), vars(item) | {"path": self._file(item.path)}
        elif hasattr(kind, "input_on_disk") and item.input_on_disk:  # a Location, which this layer cannot import
            return object.__new__, (kind,), vars(replace(item, sent=self._file(item.input_on_disk)))
        return super().reducer_override(item)


def _is_file(source: object) -> bool:
    return isinstance(source, str) and os.path.isfile(source)


def _open_here(opener: Callable[..., Any], file: ClientFile, *arguments: Any, **options: Any) -> Any:
    return opener(os.fspath(file), *arguments, **options)


def portable(graph: Any) -> tuple[Any, list[ClientFile]]:
    """Return the graph, rewritten to read any copies that are sent, and the local files that it reads."""
    buffer = io.BytesIO()
    finder = _FileFinder(buffer)
    finder.dump(graph)
    return (pickle.loads(buffer.getbuffer()) if finder.files else graph), list(finder.files.values())


def unseen(files: Sequence[ClientFile]) -> list[ClientFile]:
    """Return the files that this process cannot see."""
    return [file for file in files if not file.is_here()]


class FileCopyPlugin(WorkerPlugin):
    """A plugin that puts copies of the files in each worker's scratch folder, and removes them afterwards."""

    def __init__(self, files: Sequence[ClientFile], workers: str) -> None:
        self.names, size = listed((file.path for file in files), 3), 0
        paths: dict[ClientFile, list[Path]] = {file: [] for file in files}
        for file in files:
            for path in filter(Path.is_file, Path(file).rglob("*") if os.path.isdir(file) else [Path(file)]):
                paths[file].append(path)
                size += path.stat().st_size
                if size > MOST_BYTES:
                    raise UnfitCluster(
                        f"Worker {workers} cannot see {self.names}, and over {MOST_BYTES / 1e6:g} MB is too much to "
                        "send. Put it in storage that all share, such as s3://, or leave out --scheduler."
                    )
        self.contents = {
            file: {str(path.relative_to(Path(file).parent)): path.read_bytes() for path in own}
            for file, own in paths.items()
        }
        self.unpacked: dict[ClientFile, Path] = {}

    def setup(self, worker: Any) -> None:
        self.folder = tempfile.mkdtemp(prefix="dtc-", dir=worker.local_directory)
        for index, (file, contents) in enumerate(self.contents.items()):
            for name, data in contents.items():
                path = Path(self.folder, str(index), name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
            self.unpacked[file] = Path(self.folder, str(index), os.path.basename(file.path))
            copies.setdefault(file, []).append(self.unpacked[file])
        self.contents = {}

    def teardown(self, worker: Any) -> None:
        for file, path in self.unpacked.items():
            copies[file].remove(path)
        shutil.rmtree(self.folder, ignore_errors=True)
