"""Check each file of a Zarr store before Zarr decodes it.

A sealed store (see `checksums`) proves every chunk. Any other gets the checks that its contents allow. Those matter
because Blosc trusts a chunk's header, and reads beyond the end of a chunk that was cut short.
"""

import asyncio
import json
import math
import struct
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore

from dtc.io.provenance import COMPLETE, KIND, require_readable
from dtc.io.storage import checksums
from dtc.io.storage.checksums import SEAL, damaged, digest_of, entry, mismatch
from dtc.io.storage.locations import Location
from dtc.io.storage.remote import for_each

_BLOSC_HEADER = struct.Struct("<4xI4xI")  # the lengths before and after compression
_MOST_BYTES_IN_LOOP = 2**20  # a larger chunk is checked in a thread, so that it does not hold up other reads
_MOST_PAGES = 256
_AXES = ("time", "lon", "lat", "station", "storm", "member", "period", "duration", "chain", "draw")
_MAIN_VARIABLES = ("precip", "precip_total", "basin_precip", "return_level", "truth")
_pages: dict[tuple[str, str], bytes] = {}  # those checked already, by the seal's digest and their key


class _Array(NamedTuple):
    """What is known of an array's chunks."""

    counts: tuple[int, ...] = ()
    is_blosc: bool = False
    nbytes: int | None = None  # of a chunk, before compression
    texts: int | None = None  # the number of strings in a chunk of text
    table: bytes | None = None  # from the seal
    has_every_chunk: bool = False

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "_Array":
        if "codecs" in metadata:  # Zarr format 3
            return cls(is_blosc=metadata["codecs"][-1]["name"] == "blosc")
        filters, size = [one["id"] for one in metadata.get("filters") or ()], math.prod(metadata["chunks"])
        is_plain = not filters and isinstance(metadata["dtype"], str)
        return cls(
            checksums.chunk_counts(metadata),
            (metadata.get("compressor") or {}).get("id") == "blosc",
            size * np.dtype(metadata["dtype"]).itemsize if is_plain else None,
            size if filters == ["vlen-utf8"] else None,
        )

    def problem(self, data: memoryview | None) -> str | None:
        """Say what is wrong with a chunk that has no checksum, as far as that can be seen."""
        if data is None:
            return "is missing" if self.has_every_chunk else None
        if not self.is_blosc:
            return None
        if len(data) < _BLOSC_HEADER.size:
            return f"has only {len(data)} bytes"
        nbytes, stored = _BLOSC_HEADER.unpack_from(data)
        if stored > len(data):
            return f"has {len(data):,} bytes instead of {stored:,}"
        if self.nbytes not in (None, nbytes):
            return "has a header that does not fit its array"
        if self.texts is None and len(self.counts) != 1:
            return None
        # Coordinates are decoded while a store opens, where a failure would not name the chunk.
        try:
            plain = numcodecs.Blosc().decode(data)
        except (RuntimeError, ValueError, SystemError):
            return "cannot be decompressed"
        # The decoder of text would allocate as many strings as a damaged count says.
        return None if self.texts in (None, int.from_bytes(plain[:4], "little")) else "has the wrong number of strings"


class CheckedStore(Store):
    """A read-only Zarr store that raises `Damaged` for a file that fails its checks.

    It does not extend Zarr's wrapper, which could pass on a new way of reading unchecked.
    """

    supports_writes = supports_deletes = supports_partial_writes = False

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location, self._inner = location, location.zarr_store()
        self._arrays: dict[str, _Array] = {}
        self.documents: dict[str, str] = {}  # the digest of each metadata file, if dtc wrote the store
        self.seal = ""  # its digest, if there is a seal
        root, text = (location.with_suffix(key).read_if_present() for key in ("/.zattrs", "/.zmetadata"))
        attrs, consolidated = _parsed(root), _parsed(text)
        require_readable(attrs, location.name)
        self.is_consolidated = text is not None
        # dtc writes the root's attributes on one line. Zarr indents them, as it does in a copy or after an edit.
        self.is_own = SEAL in consolidated or (KIND in attrs and COMPLETE in attrs and b"\n" not in (root or b""))
        if self.is_own:
            self._expect(consolidated, attrs, "is missing" if text is None else "has been changed or cut short")
            self._check_document(".zattrs", root)
        if self.is_own and not self.seal and location.is_local:
            self.check_documents()

    def _expect(self, consolidated: dict[str, Any], attrs: dict[str, Any], problem: str) -> None:
        try:
            metadata = consolidated["metadata"]
            self.documents = {key: _document_digest(key, one) for key, one in metadata.items()}
            if consolidated.keys() - {"metadata", "zarr_consolidated_format", SEAL}:
                raise ValueError
            if SEAL in consolidated:
                self.seal, tables = consolidated[SEAL]["digest"], consolidated[SEAL]["arrays"]
                if self.seal != checksums.seal_digest(metadata, tables):
                    raise ValueError
            for path, array in checksums.arrays_in(metadata).items():
                if self.seal:
                    known: dict[str, Any] = {"table": bytes.fromhex(tables[path])}
                else:
                    dims = metadata[f"{path}/.zattrs"]["_ARRAY_DIMENSIONS"]
                    known = {"has_every_chunk": _was_written_whole(path, array, dims, attrs[KIND])}
                self._arrays[path] = _Array.of(array)._replace(**known)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            raise damaged(self.location.name, f".zmetadata {problem}") from None

    def check_documents(self) -> None:
        """Compare every metadata file with its copy in `.zmetadata`, and check every page of checksums."""
        files = for_each(Location.read_if_present, [self.location.with_suffix(f"/{key}") for key in self.documents])
        for key, data in zip(self.documents, files, strict=True):
            self._check_document(key, data)
        for path, array in self._arrays.items():
            if array.table and math.prod(array.counts) > checksums.MOST_INLINE_CHUNKS:
                for page in range(len(array.table) // checksums.SIZE):
                    key = checksums.page_key(path, page)
                    data = self.location.with_suffix(f"/{key}").read_if_present()
                    if problem := mismatch(data, entry(array.table, page)):
                        raise damaged(self.location.name, f"{key} {problem}")

    def _check_document(self, key: str, data: bytes | None) -> None:
        if data is None:
            raise damaged(self.location.name, f"{key} is missing")
        if _document_digest(key, _parsed(data, {"unreadable": True})) != self.documents.get(key):
            raise damaged(self.location.name, f"{key} and .zmetadata disagree")

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._inner.get(key, prototype, byte_range)
        if byte_range is not None:  # part of a shard, whose index has Zarr's own checksum
            return found
        data = None if found is None else memoryview(found.as_numpy_array())
        if key in self.documents:
            self._check_document(key, None if data is None else bytes(data))
        elif key.rpartition("/")[2] in (".zmetadata", ".zarray", ".zattrs", ".zgroup", "zarr.json"):
            if data is not None and not self.is_own:
                self._learn(key, _parsed(bytes(data)))
        elif problem := await self._chunk_problem(key, data, prototype):
            raise damaged(self.location.name, f"the chunk {key} {problem}")
        return found

    def _learn(self, key: str, document: dict[str, Any]) -> None:
        """Note the arrays that another program's metadata describe. Zarr itself reports metadata that are invalid."""
        folder, _, name = key.rpartition("/")
        with suppress(ValueError, KeyError, TypeError, AttributeError, IndexError):
            if name == ".zarray" or document.get("node_type") == "array":
                self._arrays[folder] = _Array.of(document)
                return
            inner = (document.get("consolidated_metadata") or document)["metadata"]
            for path, one in inner.items():
                self._learn(f"{folder}/{path}{'/zarr.json' if name == 'zarr.json' else ''}".lstrip("/"), one)

    async def _chunk_problem(self, key: str, data: memoryview | None, prototype: Any) -> str | None:
        path = key
        while path and path not in self._arrays:
            path = path.rpartition("/")[0]
        array = self._arrays.get(path, _Array())
        if array.table is None:
            return array.problem(data)
        number = 0
        for count, index in zip(array.counts, key.rpartition("/")[2].split("."), strict=False):
            number = number * count + int(index)
        table = array.table
        if math.prod(array.counts) > checksums.MOST_INLINE_CHUNKS:
            page, number = divmod(number, checksums.PAGE_CHUNKS)
            table = await self._page(checksums.page_key(path, page), entry(table, page), prototype)
        expected = entry(table, number) or checksums.ABSENT
        if data is not None and len(data) > _MOST_BYTES_IN_LOOP:
            return await asyncio.to_thread(mismatch, data, expected)
        return mismatch(data, expected)

    async def _page(self, key: str, expected: bytes, prototype: Any) -> bytes:
        if expected == checksums.ABSENT:
            return b""
        page = _pages.get((self.seal, key))
        if page is None:
            found = await self._inner.get(key, prototype)
            page = None if found is None else found.to_bytes()
            if problem := mismatch(page, expected):
                raise damaged(self.location.name, f"{key} {problem}")
            if len(_pages) >= _MOST_PAGES:
                _pages.clear()
            page = _pages[self.seal, key] = page or b""
        return page

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return bool(await self._inner.exists(key))

    async def set(self, key: str, value: Any = None) -> NoReturn:
        raise PermissionError(f"{self.location.name} is open only for reading")

    delete = set

    @property
    def supports_listing(self) -> bool:
        return bool(self._inner.supports_listing)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def list_prefix(self, prefix: str) -> Any:
        return self._inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> Any:
        return self._inner.list_dir(prefix)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and self.__dask_tokenize__() == other.__dask_tokenize__()

    def __hash__(self) -> int:
        return hash(self.__dask_tokenize__())

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.location.url, self.seal


def _parsed(data: bytes | None, otherwise: dict[str, Any] | None = None) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(document := json.loads(data or b""), dict):
            return document
    return otherwise or {}


def _document_digest(key: str, document: dict[str, Any]) -> str:
    """Digest a metadata file. Zarr adds to a group's entry when it consolidates, so only its format is compared."""
    return digest_of({"format": document.get("zarr_format")} if key.endswith(".zgroup") else document)


def _was_written_whole(path: str, array: dict[str, Any], dims: list[str], kind: str) -> bool:
    """Tell whether dtc stored every chunk of this array, in a store without a seal.

    Its workers stored every chunk of a lazy array. An array in memory was left to Zarr, which chose the chunks and
    omitted those that held only the fill value. So an array is whole if Zarr did not choose its chunks, or if no chunk
    of it can be without values.
    """
    name, is_float = path.rpartition("/")[2], "f" in array["dtype"]
    if dims == [name] and name in _AXES:
        return bool(is_float or array["shape"][0] > 1)
    if is_float and kind.endswith("_fit") and path.startswith("posterior/") and dims[:2] == ["chain", "draw"]:
        return True
    if math.prod(checksums.chunk_counts(array)) <= 1:
        return is_float and path in _MAIN_VARIABLES
    if array["filters"]:
        return False
    chosen = zarr.create_array(MemoryStore(), shape=array["shape"], dtype=array["dtype"], zarr_format=2).chunks
    return list(chosen) != array["chunks"]
