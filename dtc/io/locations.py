"""Paths, globs and URLs: find them, name them without their secrets, and tell when they have changed."""

import glob
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
import zarr.storage
from fsspec.implementations.local import LocalFileSystem

from dtc.messages import InputError

PathLike = str | os.PathLike[str]
_EXTRAS = {"s3": "s3", "gs": "gcs", "gcs": "gcs", "http": "http", "https": "http"}


def redacted(name: PathLike) -> str:
    """A URL without its user, password and query; a catalog entry without its secret parameters."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", os.fspath(name))
    if text.startswith("catalog:"):
        text = re.sub(r"(?i)([?&][^=&]*(?:key|secret|token|password|credential|sig)[^=&]*=)[^&]*", r"\1***", text)
    return re.sub(r"(://[^?\s]*)\?\S*=\S*", r"\1", text)


@dataclass(frozen=True)
class Location:
    """One file or store. Local paths are absolute, as workers may run in another folder."""

    url: str = field(repr=False)
    name: str
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, name: PathLike, options: dict[str, Any] | None = None) -> "Location":
        text = os.fspath(name).removeprefix("file://")
        url = text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))
        return cls(url, redacted(text), options or {})

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolved()[0]

    @property
    def path(self) -> str:
        return self._resolved()[1]

    def _resolved(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return LocalFileSystem(auto_mkdir=True), self.url
        try:
            return fsspec.url_to_fs(self.url, **self.storage_options or {})
        except ImportError as error:
            extra = _EXTRAS.get(self.url.split("://")[0])
            remedy = f"install dtc with the extra [{extra}]" if extra else str(error)
            raise InputError(f"{self.name}: this kind of address needs another package; {remedy}.") from error
        except ValueError as error:
            raise InputError(f"{self.name}: {error}. Give a path, or a URL such as s3://bucket/key.") from error

    @property
    def storage_options(self) -> dict[str, Any] | None:
        if self.is_local:
            return None
        cached = self.url.startswith(("s3", "gs", "gcs"))  # their cached listings miss what workers write
        return {"use_listings_cache": False, **self.options} if cached else self.options

    def zarr_store(self) -> Any:
        """As an object, so that nothing in a local name is taken for the syntax of a URL."""
        if self.is_local:
            return zarr.storage.LocalStore(self.url)
        return zarr.storage.FsspecStore.from_url(self.url, self.storage_options)

    def with_suffix(self, suffix: str) -> "Location":
        return Location(self.url + suffix, self.name + suffix, self.options)

    def exists(self) -> bool:
        with self.reporting("reach it"):
            return bool(self.fs.exists(self.path))

    def is_zarr(self) -> bool:
        return any(self.with_suffix(f"/{key}").exists() for key in (".zgroup", "zarr.json", ".zmetadata"))

    def head(self, size: int) -> bytes:
        with self.reporting("read it"), self.fs.open(self.path, "rb") as file:
            return bytes(file.read(size))

    def read_bytes(self) -> bytes:
        with self.reporting("read it"):
            return bytes(self.fs.cat_file(self.path))

    def write_bytes(self, data: bytes) -> None:
        """All or nothing: an object store does that itself, and a disk by renaming."""
        if not self.is_local:
            self.fs.pipe_file(self.path, data)
            return
        folder, name = os.path.split(self.path)
        os.makedirs(folder, exist_ok=True)
        scratch = Path(folder, f".{name[:100]}.{uuid.uuid4().hex}")
        try:
            scratch.write_bytes(data)
            scratch.replace(self.path)
        finally:
            scratch.unlink(missing_ok=True)

    def remove(self) -> None:
        if self.is_local and os.path.isdir(self.path):
            shutil.rmtree(self.path)
        elif self.exists():
            for file in self.fs.find(self.path):  # fsspec's own rm would read brackets in a name as a pattern
                self.fs.rm_file(file)

    def describe(self) -> dict[str, str]:
        """Its name, and a fingerprint of its size and version, for a result's provenance."""
        keys = (".zmetadata", "zarr.json", ".zgroup") if self.is_zarr() else ()
        marker = next(part for part in (*(self.with_suffix(f"/{key}") for key in keys), self) if part.exists())
        info = self.fs.info(marker.path)
        facts = [info.get(key) for key in ("size", "mtime", "ETag", "etag", "LastModified")]
        return {"name": self.name, "fingerprint": hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Turn a storage failure into a message that names this place."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            # Object-store clients raise their own classes, which share no base.
            if isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp", "gcsfs")):
                cause = redacted(getattr(error, "strerror", None) or str(error))
                raise InputError(
                    f"{self.name}: could not {action} ({cause}). Check the path, its permissions and the free space."
                ) from error
            raise


def find(pattern: PathLike, options: dict[str, Any] | None = None) -> list[Location]:
    """The file or store of this name or, failing that, all that match it as a glob."""
    literal = Location.of(pattern, options)
    if literal.exists() or literal.is_zarr():
        return [literal]
    if literal.is_local:
        matches = glob.glob(os.path.expanduser(literal.name), recursive=True)
    else:
        with literal.reporting("list it"):
            found = literal.fs.glob(literal.path) if glob.has_magic(literal.path) else []
        matches = [literal.fs.unstrip_protocol(path) for path in found]
    if not matches:
        raise InputError(f"{literal.name}: no such file. Check the path.")
    return [Location.of(match, options) for match in sorted(matches)]


def find_one(pattern: PathLike, options: dict[str, Any] | None = None) -> Location:
    found = find(pattern, options)
    if len(found) > 1:
        raise InputError(f"{redacted(pattern)} matches {len(found)} files, but one is wanted here; name it.")
    return found[0]
