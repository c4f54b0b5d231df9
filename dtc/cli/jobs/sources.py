"""Find the files behind a job's input, and make a fingerprint that changes when they do."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fsspec.utils import glob_translate

from dtc.io import catalog
from dtc.io.provenance import require_readable
from dtc.io.results.endangered_inputs import at_stake, files_behind, first_within
from dtc.io.storage import paths
from dtc.io.storage.folders import expanded
from dtc.io.storage.locations import Location, find, redacted
from dtc.io.storage.remote import for_each
from dtc.io.storage.zarr_stores import read_attrs
from dtc.messages import recording
from dtc.redaction import query_mark

_MOST_READ_BYTES = 2**28  # local inputs up to this size are compared by content, so copying them changes nothing
_STRAY_STARS = r"(?<=[^/])\*{2,}|\*{2,}(?=[^/])"  # fsspec refuses these, and Python reads them as one star
_LOGIN, _QUERY = r"(?<=://)[^/\s]*@", r"(://[^?\s]*)\?\S*=\S*"  # recorded digests depend on these very patterns
_NO_CHANGE_OF_DATA = ("storage_options", "anonymous", "hint", "metadata")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def objects_of(location: Location) -> dict[str, dict[str, Any]]:
    """Return the details of a file, or of each file in a store, by its path within the store."""
    with location.reporting("list it"):
        return location.listing()


@dataclass(frozen=True)
class Source:
    """A path, glob, URL or catalog entry. Each fact about it is looked up once, when it is first needed."""

    text: str
    catalog_file: str | None
    _named_files: dict[str, list[Location]] = field(default_factory=dict, compare=False, repr=False)  # by URL scheme

    @cached_property
    def driver(self) -> Any:
        return catalog.source_of(self.text, self.catalog_file)[0] if catalog.is_entry(self.text) else None

    @cached_property
    def _patterns(self) -> list[str]:
        return [self.text] if self.driver is None else self.driver.paths()

    def would_take(self, output: str) -> bool:
        """Tell whether this input would include an output once that exists, or has a file that it would replace."""
        path = paths.canonical(output)
        is_matched = any(
            f"{path}/".startswith(f"{pattern}/")
            or re.fullmatch(glob_translate(re.sub(_STRAY_STARS, "*", pattern)), path)
            for pattern in map(paths.canonical, filter(None, self._patterns))
        )
        stakes = [] if is_matched else at_stake(Location.of(output))
        kind = output.partition("://")[0] if paths.is_url(output) else ""
        if stakes and kind not in self._named_files:
            self._named_files[kind] = files_behind(self.text, self.catalog_file, stakes)
        return is_matched or bool(stakes and first_within(stakes, self._named_files[kind]))

    @cached_property
    def files(self) -> list[Location]:
        """The input's files and Zarr stores. A missing or incomplete one is an error."""
        with recording(silent=True):  # the command will give these notes itself
            named = find(self.text) if self.driver is None else self.driver.files()
            files = list({(one.url, one.query_mark): one for one in expanded(named)}.values())
        for store in (one for one in files if one.size is None and not one.url.startswith("http")):
            if self.driver is None or store.is_local:
                require_readable(read_attrs(store), store.name)
        return files

    @cached_property
    def _local_objects(self) -> dict[str, dict[str, dict[str, Any]]]:
        return {one.url: objects_of(Location.of(os.path.realpath(one.url))) for one in self.files if one.is_local}

    @property
    def size(self) -> int | None:
        """The stored size in bytes, or None with a remote store, which may have too many objects to list."""
        remote = [one.size for one in self.files if not one.is_local]
        return None if None in remote else self._local_size + sum(filter(None, remote))

    @property
    def _local_size(self) -> int:
        return sum(info["size"] for objects in self._local_objects.values() for info in objects.values())

    @cached_property
    def declaration(self) -> str:
        """A fingerprint of what is asked for: the path, or the arguments that a catalog gives the entry's driver."""
        if self.driver is None:
            return digest(redacted(self.text), *_query_marks(self.text))
        arguments = {key: one for key, one in self.driver.arguments.items() if key not in _NO_CHANGE_OF_DATA}
        written = repr(sorted(arguments.items()))
        text = re.sub(_QUERY, r"\1", re.sub(_LOGIN, "", written))
        return digest(type(self.driver).__name__, text.replace(paths.resolved("."), ""), *_query_marks(written))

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

        names = [redacted(file.url).rpartition("/")[2] for file in self.files]  # some formats name the station in it
        return digest(self.driver and self.declaration, names, for_each(version, self.files))


def _query_marks(text: str) -> list[str]:
    """Return a mark for each query in a text that asks for particular data."""
    return list(filter(None, map(query_mark, re.findall(r"https?://[^?\s]*\?([^\s']*)", text))))


def _contents(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
