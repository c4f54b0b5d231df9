"""Paths, globs and URLs: find them, name them without their secrets, and tell when they have changed."""

import errno
import functools
import glob
import hashlib
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dtc.cluster.failures import RunFailure
from dtc.cluster.shipped_files import ClientFile, DiskStore
from dtc.io import limits
from dtc.io.storage import disk, remote
from dtc.messages import InputError

PathLike = str | os.PathLike[str]
ZARR_MARKS = (".zmetadata", "zarr.json", ".zgroup")
LOCK_SUFFIX = ".dtc-lock"
_EXTRAS = {"s3": "s3", "gs": "gcs", "gcs": "gcs", "http": "http", "https": "http"}


class NoSuchFile(InputError):
    pass


def redacted(name: PathLike) -> str:
    """A URL without its user, password and query; a catalog entry without its secret parameters."""
    text = os.fspath(name)
    if text.startswith("catalog:"):
        text = re.sub(r"(?i)([?&][^=&]*(?:key|secret|token|password|credential|sig)[^=&]*=)[^&]*", r"\1***", text)
    return remote.redacted_url(text)


@dataclass(frozen=True)
class Location:
    """One file or store. Local paths are absolute, as workers may run in another folder."""

    url: str = field(repr=False)
    name: str
    options: dict[str, Any] = field(default_factory=dict, repr=False)
    member: str | None = None  # of a zip file
    size: int | None = None  # in bytes, once it is known to be a file
    version: str = ""
    found: bool = False  # in a folder or a zip file, and so not named by the user
    sent: ClientFile | None = field(default=None, repr=False, compare=False)  # set on its way to a cluster

    @classmethod
    def of(cls, name: PathLike, options: dict[str, Any] | None = None) -> "Location":
        text = os.fspath(name).removeprefix("file://")
        url = text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))
        return cls(url, redacted(text), options or {})

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def input_on_disk(self) -> str | None:
        """By which `cluster.sending` knows a file that a task will read."""
        return self.url if self.is_local and self.size is not None else None

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolved()[0]

    @property
    def path(self) -> str:
        return self._resolved()[1]

    def _resolved(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return LocalFileSystem(auto_mkdir=True), os.fspath(self.sent or self.url)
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
        if self.url.startswith("http"):
            return remote.http_options() | self.options
        cached = self.url.startswith(("s3", "gs", "gcs"))  # their cached listings miss what workers write
        return {"use_listings_cache": False, **self.options} if cached else self.options

    def zarr_store(self, read_only: bool = True) -> Any:
        """As an object, so that nothing in a local name is taken for the syntax of a URL."""
        if self.is_local:
            return DiskStore(self.url, read_only=read_only)
        return remote.RemoteStore.from_url(self.url, self.storage_options, read_only)

    def with_suffix(self, suffix: str) -> "Location":
        return Location(self.url + suffix, self.name + suffix, self.options)

    def hidden(self, suffix: str) -> "Location":
        """Beside it, where reading the folder does not find it."""
        folder, name = os.path.split(self.url)
        return Location(url := os.path.join(folder, f".{name}{suffix}"), redacted(url), self.options)

    def sized(self, info: dict[str, Any]) -> "Location":
        return replace(self, size=info.get("size"), version=_fingerprint(info))

    def _info(self) -> dict[str, Any] | None:
        try:
            return dict(self.fs.info(self.path))
        except FileNotFoundError as error:
            # Over HTTP, fsspec calls every failure a missing file.
            if self.url.startswith("http") and error.__cause__ and remote.may_pass(error.__cause__):
                raise error.__cause__ from None
            return None

    def info(self) -> dict[str, Any]:
        with self.reporting("reach it"):
            info = remote.retried(self._info, self.url)
        if info is None:
            raise InputError(f"{self.name}: no such file. Check the path.")
        return info

    def exists(self) -> bool:
        with self.reporting("reach it"):
            if self.url.startswith("http"):
                return remote.retried(self._info, self.url) is not None
            return bool(self.fs.exists(self.path))

    def is_zarr(self) -> bool:
        return self.size is None and any(self.with_suffix(f"/{key}").exists() for key in ZARR_MARKS)

    def archive(self) -> zipfile.ZipFile:
        try:
            return _archive(_Same(replace(self, member=None)))
        except zipfile.BadZipFile as error:
            raise InputError(f"{self.name} is a damaged zip file ({error}). Copy it again.") from error

    def open(self) -> IO[bytes]:
        with self.reporting("read it"):
            if self.member is not None:
                try:
                    return self.archive().open(self.member)
                except (RuntimeError, zipfile.BadZipFile) as error:
                    raise InputError(f"{self.name} cannot be unpacked here ({error}). Unpack it first.") from error
            if self.is_local:
                return open(self.path, "rb")
        size = self.size or self.info().get("size")
        return remote.RemoteFile(self.name, size, self._fetch) if size else io.BytesIO(self._fetch(None, None))

    def _fetch(self, start: int | None, stop: int | None) -> bytes:
        with self.reporting("read it"):
            return bytes(remote.retried(lambda: self.fs.cat_file(self.path, start=start, end=stop), self.url))

    def head(self, size: int) -> bytes:
        if self.member is None and not self.is_local:
            return b"" if self.size == 0 else self._fetch(0, size)[:size]
        with self.reporting("read it"), self.open() as file:
            return file.read(size)

    def read_bytes(self) -> bytes:
        if self.member is None:
            return self._fetch(None, None)
        if self.archive().getinfo(self.member).file_size > limits.decompressed_bytes(self.size or 0):
            raise InputError(f"{self.name} unpacks to far more than data of its size do. If it is sound, unpack it.")
        return self.head(-1)

    def write_bytes(self, data: bytes) -> None:
        """All or nothing: an object store does that itself, and a disk by renaming."""
        if self.is_local:
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
            disk.replace(self.path, data)
        else:
            self.fs.pipe_file(self.path, data)

    def create(self, data: bytes) -> bool:
        """Like `write_bytes`, but only if it is not there, and into no new folder. Gives whether it was written."""
        try:
            disk.create(self.path, data) if self.is_local else self.fs.pipe_file(self.path, data, mode="create")
        except FileExistsError:
            return False
        except OSError as error:
            if self.is_local or error.errno != errno.ENOSYS:
                raise
            if self.exists():  # a store that does not implement the condition
                return False
            self.write_bytes(data)
        return True

    def unlink(self) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm_file(self.path)

    def describe(self) -> dict[str, str]:
        """Its name, and a fingerprint of its size and version, for a result's provenance."""
        if self.version:
            return {"name": self.name, "fingerprint": self.version}
        keys = ZARR_MARKS if self.is_zarr() else ()
        marker = next((part for part in (self.with_suffix(f"/{key}") for key in keys) if part.exists()), self)
        return {"name": self.name, "fingerprint": _fingerprint(marker.info())}

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Turn a storage failure into a message that names this place."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if not remote.is_storage_failure(error):
                raise
            remedy = "its permissions and the free space" if self.is_local else "its permissions and the connection"
            raise RunFailure(
                f"{self.name}: could not {action} ({remote.cause_of(error)}). Check the path, {remedy}."
            ) from error


def _fingerprint(info: dict[str, Any]) -> str:
    facts = [info.get(key) for key in ("size", "mtime", "ETag", "etag", "LastModified", "Last-Modified")]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class _Same:
    """Equal for one version of one file."""

    location: Location

    def __hash__(self) -> int:
        return hash((self.location.url, self.location.version))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


@functools.lru_cache(4)
def _archive(file: _Same) -> zipfile.ZipFile:
    """Kept open: reading the index again for each of 20,000 members would take hours."""
    return zipfile.ZipFile(file.location.path if file.location.is_local else file.location.open())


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
        matches = [literal.fs.unstrip_protocol(path) for path in found if LOCK_SUFFIX not in path]
    if not matches:
        raise NoSuchFile(
            f"{literal.name}: no such file. Check the path{', and the right to read it' * (not literal.is_local)}."
        )
    return [Location.of(match, options) for match in sorted(matches)]


def find_one(pattern: PathLike, options: dict[str, Any] | None = None) -> Location:
    found = find(pattern, options)
    if len(found) > 1:
        raise InputError(f"{redacted(pattern)} matches {len(found)} files, but one is wanted here; name it.")
    return found[0]
