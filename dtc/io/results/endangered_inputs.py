"""Tell whether writing an output would replace or delete a file that is being read."""

import os
import pickle
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import cloudpickle
import xarray as xr
from xarray.backends import CachingFileManager
from zarr.storage import FsspecStore, LocalStore

from dtc.io import catalog
from dtc.io.provenance import Result
from dtc.io.results.single_files import SIDECAR
from dtc.io.storage import paths
from dtc.io.storage.folders import expanded
from dtc.io.storage.locations import ZARR_MARKS, Location, find
from dtc.io.storage.zarr_stores import PARTIAL
from dtc.messages import InputError, recording

_SAME_SCHEMES = {"s3a": "s3", "gcs": "gs", "az": "abfs"}


def _place(url: str) -> str:
    """Return the same text for each spelling of a place. A chained URL, as of a cache or a zip file, gives its last."""
    if paths.is_url(url):
        url = url.rpartition("::")[2].replace("local://", "file://", 1)
    place = paths.canonical(url)
    scheme, _, rest = place.partition("://")
    return f"{_SAME_SCHEMES.get(scheme, scheme)}://{rest.lstrip('/')}" if paths.is_url(place) else place


def _scheme(url: str) -> str:
    place = _place(url)
    return place.partition("://")[0] if paths.is_url(place) else ""


def _inode(place: str) -> tuple[int, int] | None:
    """Identify a local file under any name, as through a hard link, a second mount, or a disk that ignores case."""
    with suppress(OSError, ValueError):
        facts = os.stat(place)
        return (facts.st_dev, facts.st_ino) if facts.st_ino else None
    return None


def at_stake(output: Location) -> list[str]:
    """Return what exists now and would be replaced or deleted by writing this output."""
    target = Location.of(_place(output.url)) if output.is_local else output
    files = {one.url: one for own in (output, target) for one in map(own.with_suffix, ("", PARTIAL, SIDECAR))}
    return [_place(url) for url, file in files.items() if file.exists()]


def first_within(stakes: list[str], files: Iterable[Location]) -> Location | None:
    """Return the first of these files or stores that is, or lies inside, one of the `stakes`."""
    inodes = set(map(_inode, stakes)) - {None}
    for file in files:
        marks = [f"{file.url}/{mark}" for mark in ZARR_MARKS] if file.size is None else []  # its files may be links
        for place in map(_place, (file.url, *marks)):
            if any(f"{place}/".startswith(f"{stake}/") for stake in stakes):
                return file
            folders = [place[:end] for end, letter in enumerate(f"{place}/") if letter == "/"]
            if inodes and not paths.is_url(place) and inodes & set(map(_inode, folders)):
                return file
    return None


def files_behind(argument: str, catalog_file: str | None, stakes: list[str]) -> list[Location]:
    """Return the files that a path, glob, folder, URL or catalog entry stands for.

    Storage of another kind than the `stakes` is not listed. An argument that names no file gives none, as it may be a
    point or a box, and otherwise the command reports it.
    """
    schemes = set(map(_scheme, stakes))
    with suppress(InputError), recording(silent=True):
        driver = catalog.source_of(argument, catalog_file)[0] if catalog.is_entry(argument) else None
        if schemes & set(map(_scheme, filter(None, driver.paths() if driver else [argument]))):
            named = driver.files() if driver else find(argument)
            with suppress(InputError):
                return expanded(named)
            return list(named)
    return []


class _SourceFinder(cloudpickle.Pickler):
    """A pickler that notes the files that lazy arrays read. Pickling visits every task, however deeply it is nested."""

    def __init__(self) -> None:
        super().__init__(self, pickle.HIGHEST_PROTOCOL, buffer_callback=lambda _: None)
        self.sources: set[str] = set()

    def write(self, data: Any) -> None:
        """Discard the pickle."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, Location):
            self.sources.add(item.url)
        elif isinstance(item, LocalStore):
            self.sources.add(str(item.root))
        elif isinstance(item, FsspecStore):
            self.sources.add(item.fs.unstrip_protocol(item.path))
        elif isinstance(item, CachingFileManager) and isinstance(source := item.__getstate__()[1][0], str):
            self.sources.add(source)
        else:
            return super().reducer_override(item)
        return int, ()


def sources_of(result: Result) -> list[Location]:
    """Return the files and stores that computing a result would read."""
    finder = _SourceFinder()
    for group in result.subtree if isinstance(result, xr.DataTree) else [result]:
        for variable in group.variables.values():
            with suppress(TypeError, pickle.PicklingError):  # a user's own task may hold what cannot be pickled
                finder.dump(variable)
    return [Location.of(source) for source in sorted(finder.sources)]
