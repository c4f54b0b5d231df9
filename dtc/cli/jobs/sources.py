"""The files behind an input, and a fingerprint that changes when they do."""

import hashlib
import os
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fsspec.utils import glob_translate

from dtc.io import catalog
from dtc.io.archive_drivers import GhcnSource
from dtc.io.drivers import GaugeSource, GridSource
from dtc.io.places.targets import read_point_file
from dtc.io.provenance import require_readable
from dtc.io.storage import paths
from dtc.io.storage.folders import expanded
from dtc.io.storage.locations import Location, find, redacted
from dtc.io.storage.remote import for_each
from dtc.io.storage.zarr_stores import read_attrs
from dtc.messages import recording

_MOST_READ_BYTES = 2**28  # up to here local files are known by their contents, so that a copy or a touch is no change
_STRAY_STARS = r"(?<=[^/])\*{2,}|\*{2,}(?=[^/])"  # which fsspec refuses, and Python takes for one
_NO_CHANGE_OF_DATA = ("storage_options", "anonymous", "hint", "metadata")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def objects_of(location: Location) -> dict[str, dict[str, Any]]:
    """Of a file or a store, by their paths within it."""
    with location.reporting("list it"):
        return location.listing()


@dataclass(frozen=True)
class Source:
    """A path, a glob, a URL or a catalog entry. Nothing is looked up until it is asked for, and then once."""

    text: str
    catalog_file: str | None

    @cached_property
    def driver(self) -> Any:
        return catalog.source_of(self.text, self.catalog_file)[0] if catalog.is_entry(self.text) else None

    @cached_property
    def _patterns(self) -> list[str]:
        if self.driver is None:
            return [self.text]
        if isinstance(self.driver, GhcnSource):
            return []
        if isinstance(self.driver, GridSource):
            return self.driver.paths()
        table = self.driver.stations if isinstance(self.driver, GaugeSource) else None
        return [*self.driver.patterns, *filter(None, [table])]

    def would_take(self, output: str) -> bool:
        """Whether this file, once it exists, is among those read."""
        path = paths.canonical(output)
        return any(
            f"{path}/".startswith(f"{pattern}/")
            or re.fullmatch(glob_translate(re.sub(_STRAY_STARS, "*", pattern)), path)
            for pattern in map(paths.canonical, filter(None, self._patterns))
        )

    @cached_property
    def files(self) -> list[Location]:
        """Files and Zarr stores. A missing or incomplete one is an error."""
        with recording(silent=True):  # the command will say it
            files = list({one.url: one for one in expanded(self._named())}.values())
        for store in (one for one in files if one.size is None and not one.url.startswith("http")):
            if self.driver is None or store.is_local:
                require_readable(read_attrs(store), store.name)
        return files

    def _named(self) -> list[Location]:
        if self.driver is None:
            return find(self.text)
        if isinstance(self.driver, GhcnSource):
            return _ghcn_files(self.driver)
        return list(self.driver.locations(self._patterns))

    @cached_property
    def _local_objects(self) -> dict[str, dict[str, dict[str, Any]]]:
        return {one.url: objects_of(Location.of(os.path.realpath(one.url))) for one in self.files if one.is_local}

    @property
    def size(self) -> int | None:
        """In stored bytes. A remote store may have millions of objects, and is not listed."""
        remote = [one.size for one in self.files if not one.is_local]
        return None if None in remote else self._local_size + sum(filter(None, remote))

    @property
    def _local_size(self) -> int:
        return sum(info["size"] for objects in self._local_objects.values() for info in objects.values())

    @cached_property
    def declaration(self) -> str:
        """A fingerprint of what is asked for. Of a catalog it takes only what this entry comes to."""
        if self.driver is None:
            return digest(redacted(self.text))
        arguments = {
            key: one for key, one in self.driver._captured_init_kwargs.items() if key not in _NO_CHANGE_OF_DATA
        }
        text = redacted(repr(sorted(arguments.items()))).replace(paths.resolved("."), "")
        return digest(type(self.driver).__name__, text)

    @cached_property
    def fingerprint(self) -> str:
        by_content = self._local_size <= _MOST_READ_BYTES

        def version(file: Location) -> object:
            if not file.is_local:
                return file.describe()["fingerprint"]
            with file.reporting("read it"):
                return [
                    (name, _contents(file.url + name) if by_content else (info["size"], info["mtime"]))
                    for name, info in self._local_objects[file.url].items()
                ]

        names = [redacted(file.url).rpartition("/")[2] for file in self.files]  # some formats take a station's from it
        return digest(self.driver and self.declaration, names, for_each(version, self.files))


def _ghcn_files(driver: GhcnSource) -> list[Location]:
    """The list of stations, and the records of those that the entry chooses."""
    if not (driver.bbox or driver.prefixes) or (driver.by == "year" and not driver.span):
        driver.to_dask()  # which says what is lacking
    (table,) = driver.locations([driver._at("ghcnd-stations.txt").url])
    chosen = driver._with_rain(driver._in_region(read_point_file(table, need_identifiers=True)))
    keys = chosen if driver.by == "station" else list(map(str, driver.span or ()))
    return [table, *(file for files in for_each(driver._files, keys) for file in files)]


def _contents(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
