"""The checksums that dtc stores with a result, and the error that reports damage.

A Zarr store's seal is an extra key in `.zmetadata`. Other programs ignore it, do not copy it, and drop it when they
consolidate the store again. It holds a digest of the metadata and a table of checksums for each array. The table of an
array with many chunks lists pages instead, which are files in the array's folder, so a reader fetches only those it
needs. A NetCDF file's seal is a trailer after the end of its HDF5 data, which HDF5 ignores.
"""

import hashlib
import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from dtc.io.provenance import COMPLETE
from dtc.io.storage.locations import Location
from dtc.messages import InputError

SEAL = "dtc_checksums"
SIZE = 8  # of a checksum: the file's length and its CRC-32
ABSENT = bytes(SIZE)  # Zarr does not store a chunk that holds only the fill value
PAGE_CHUNKS, MOST_INLINE_CHUNKS = 2048, 32
_TRAILER = b"\ndtc-crc32"
# By the version of HDF5's superblock: where it gives the end of the file, and where the width of that number.
_END_OF_FILE = {b"\0": (40, 13), b"\2": (28, 9), b"\3": (28, 9)}
_BLOCK_BYTES = 2**22


class Damaged(InputError):
    """A stored file is not as it was written."""

    problem = "it cannot be opened"


def damaged(name: str, problem: str) -> Damaged:
    error = Damaged(f"{name} is damaged: {problem}. Restore it from a copy, or make it again.")
    error.problem = problem
    return error


def checksum(data: bytes | memoryview | None) -> bytes:
    """Return a file's checksum. The CRC starts from 1, so that an empty file differs from an absent one."""
    return ABSENT if data is None else struct.pack("<II", len(data) % 2**32, zlib.crc32(data, 1))


def mismatch(data: bytes | memoryview | None, expected: bytes) -> str | None:
    """Say how a file differs from the one that had this checksum, or return None if it does not."""
    if checksum(data) == expected:
        return None
    if data is None:
        return "is missing"
    size = int.from_bytes(expected[:4], "little")
    return "does not match its checksum" if size in (0, len(data)) else f"has {len(data):,} bytes instead of {size:,}"


def entry(table: bytes, number: int) -> bytes:
    return table[number * SIZE : (number + 1) * SIZE]


def digest_of(document: Any) -> str:
    """Digest a JSON document, whatever its spacing and the order of its keys. The mark of completion is left out."""
    kept = {key: value for key, value in document.items() if key != COMPLETE}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()[:16]


def seal_digest(metadata: Mapping[str, Any], tables: Mapping[str, str]) -> str:
    return digest_of({key: digest_of(document) for key, document in metadata.items()} | {SEAL: tables})


def arrays_in(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return each array's own metadata, by its path, from the consolidated metadata of Zarr format 2."""
    return {key.removesuffix("/.zarray"): one for key, one in metadata.items() if key.endswith("/.zarray")}


def chunk_counts(array: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(math.ceil(size / max(chunk, 1)) for size, chunk in zip(array["shape"], array["chunks"], strict=True))


def chunk_keys(path: str, counts: tuple[int, ...]) -> Iterator[str]:
    return (f"{path}/{'.'.join(map(str, index)) or 0}" for index in np.ndindex(counts))


def page_key(path: str, page: int) -> str:
    return f"{path}/.checksums.{page}"


def sealed(metadata: Mapping[str, Any], checksums: Mapping[str, bytes]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the contents of `.zmetadata`, and the pages by their keys. A chunk without a checksum must be absent."""
    tables: dict[str, str] = {}
    pages: dict[str, bytes] = {}
    for path, array in sorted(arrays_in(metadata).items()):
        table = b"".join(checksums.get(key, ABSENT) for key in chunk_keys(path, chunk_counts(array)))
        if len(table) > MOST_INLINE_CHUNKS * SIZE:
            parts = [table[first : first + PAGE_CHUNKS * SIZE] for first in range(0, len(table), PAGE_CHUNKS * SIZE)]
            pages |= {page_key(path, page): part for page, part in enumerate(parts) if any(part)}
            table = b"".join(checksum(pages.get(page_key(path, page))) for page in range(len(parts)))
        tables[path] = table.hex()
    seal = {"digest": seal_digest(metadata, tables), "arrays": tables}
    return {"metadata": metadata, "zarr_consolidated_format": 1, SEAL: seal}, pages


def sealed_checksums(store: Location) -> dict[str, bytes]:
    """Return the checksum of each chunk that a store's seal lists, as far as the seal can still be read."""
    found: dict[str, bytes] = {}
    try:
        consolidated = json.loads(store.with_suffix("/.zmetadata").read_if_present() or b"")
        metadata, seal = consolidated["metadata"], consolidated[SEAL]
        if seal["digest"] != seal_digest(metadata, seal["arrays"]):
            return {}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}
    for path, array in arrays_in(metadata).items():
        keys, table = list(chunk_keys(path, chunk_counts(array))), bytes.fromhex(seal["arrays"][path])
        for page, first in enumerate(range(0, len(keys), PAGE_CHUNKS)):
            part: bytes | None = table
            if len(keys) > MOST_INLINE_CHUNKS:
                part = store.with_suffix(f"/{page_key(path, page)}").read_if_present()
            if part and (part is table or checksum(part) == entry(table, page)):
                found |= {key: entry(part, at) for at, key in enumerate(keys[first : first + PAGE_CHUNKS])}
    return {key: one for key, one in found.items() if one != ABSENT}


def _file_checksum(file: IO[bytes], size: int) -> bytes:
    crc = 1
    file.seek(0)
    for first in range(0, size, _BLOCK_BYTES):
        crc = zlib.crc32(file.read(min(_BLOCK_BYTES, size - first)), crc)
    return struct.pack("<II", size % 2**32, crc)


def seal_file(path: str) -> None:
    """Append the checksum of a whole NetCDF file. HDF5's own checksums leave out text and the index of chunks."""
    with open(path, "rb+") as file:
        file.write(_TRAILER + _file_checksum(file, file.seek(0, 2)))


def check_file(location: Location, most_bytes: float = math.inf) -> bool:
    """Refuse a NetCDF file that does not match its seal. Return whether it has one and was small enough to check."""
    with location.reporting("read it"), location.open() as file:
        size = file.seek(0, 2) - len(_TRAILER) - SIZE
        if not 0 < size <= most_bytes:
            return False
        file.seek(size)
        trailer = file.read()
        if not trailer.startswith(_TRAILER):
            return False
        if trailer[-SIZE:] != _file_checksum(file, size):
            raise damaged(location.name, "it does not match its checksum")
    return True


def require_full_length(location: Location) -> None:
    """Refuse an HDF5 file that is shorter than its header says. HDF5 checks that only if it does not have it open."""
    with location.reporting("read it"), location.open() as file:
        header, size = file.read(48), file.seek(0, 2)
    start, width = _END_OF_FILE.get(header[8:9], (0, 0))
    if start and len(header) == 48 and header[width] == 8:
        end = int.from_bytes(header[start : start + 8], "little")
        if size < end:
            raise Damaged(
                f"{location.name} could not be opened (it has {size:,} bytes instead of {end:,}). "
                "Check that it is a whole CF file."
            )
