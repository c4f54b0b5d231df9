"""A worker's part in writing a Zarr store. It writes whole chunks, and only while its run holds the lock."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numcodecs
import numpy as np

from dtc.cluster.failures import RunFailure, UnfitCluster
from dtc.io.storage import disk
from dtc.io.storage.checksums import checksum
from dtc.io.storage.locations import Location
from dtc.messages import InputError

Index = tuple[int, ...]
Encoded = dict[str, bytes]  # by key in the store


class Written(NamedTuple):
    """What a task returns to the client."""

    checksums: bytes  # of its chunks, in their order
    unstored: Encoded  # the chunks that it could not store itself


class ArrayLayout(NamedTuple):
    """The layout of an array in Zarr format 2.

    dtc encodes the chunks itself. Through the library, each would take more requests and could not be a conditional
    write.
    """

    shape: Index
    chunks: Index
    dtype: str
    compressor: dict[str, Any]

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "ArrayLayout":
        plain = metadata["order"] == "C" and metadata.get("dimension_separator", ".") == "." and not metadata["filters"]
        if not (plain and metadata["compressor"]):
            raise InputError(
                "zarr.config changes how arrays are stored, which dtc cannot follow. Restore its defaults."
            )
        return cls(tuple(metadata["shape"]), tuple(metadata["chunks"]), metadata["dtype"], metadata["compressor"])

    def _part(self, index: Index) -> tuple[slice, ...]:
        """Return the part of a stored chunk that holds values. A chunk at the array's edge is padded."""
        sizes = zip(self.shape, self.chunks, index, strict=True)
        return tuple(slice(min(size, whole - at * size)) for whole, size, at in sizes)

    def encode(self, index: Index, values: np.ndarray) -> bytes:
        if values.shape != self.chunks:
            values, given = np.zeros(self.chunks, self.dtype), values
            values[self._part(index)] = given
        return bytes(numcodecs.get_codec(self.compressor).encode(np.ascontiguousarray(values, self.dtype)))

    def decode(self, index: Index, data: bytes) -> np.ndarray:
        values = np.empty(self.chunks, self.dtype)
        numcodecs.get_codec(self.compressor).decode(data, values)
        return values[self._part(index)]


def key_of(name: str, index: Index) -> str:
    return f"{name}/{'.'.join(map(str, index))}"


def why_unreachable(fencing_token: Location) -> str:
    """Return why this process cannot see a file that the client has just written, or "" if it can."""
    try:
        return "" if fencing_token.exists() else "it is not there"
    except InputError as error:
        return str(error).removeprefix(f"{fencing_token.name}: ").partition(". Check")[0].rstrip(".")


def out_of_credentials(place: Location, workers: str, reason: str) -> UnfitCluster:
    return UnfitCluster(
        f"Worker {workers} cannot see {place.name}: {reason}. Give the workers the same credentials and endpoint as "
        "this command, in their environment."
    )


@dataclass(frozen=True)
class Writer:
    store: Location
    fencing_token: Location  # a file that only this run has; a run that takes over deletes it first
    layouts: dict[str, ArrayLayout]
    n_blocks: int  # in the whole result, of which a graph may hold only some

    def write(self, pieces: list[tuple[str, Index]], *values: np.ndarray) -> Written:
        """Store a block's chunks. If the fencing token cannot be seen, return them for the client to store instead."""
        encoded = {
            key_of(name, index): self.layouts[name].encode(index, np.asarray(own))
            for (name, index), own in zip(pieces, values, strict=True)
        }
        checksums = b"".join(map(checksum, encoded.values()))
        if not self.fencing_token.exists():
            return Written(checksums, encoded)
        self.put(encoded)
        return Written(checksums, {})

    def _file(self, key: str) -> Location:
        return self.store.with_suffix(f"/{key}")

    def sound(self, blocks: dict[str, dict[str, bytes]]) -> list[str]:
        """Return the labels of the blocks whose stored chunks all have these checksums."""
        return [
            label
            for label, chunks in blocks.items()
            if all(checksum(self._file(key).read_if_present()) == expected for key, expected in chunks.items())
        ]

    def put(self, encoded: Encoded) -> None:
        """Store chunks without ever replacing those of a run that has taken over.

        A task can see its fencing token and then stall until another run has written the same chunk. So it first tries
        only to create the chunk. If it finds different bytes there, it checks its token again before it replaces them.
        """
        with self.store.reporting("write it"):
            for key, data in encoded.items():
                file = self._file(key)
                if file.create(data) or file.read_bytes() == data:
                    continue
                if not self.fencing_token.exists():
                    raise RunFailure(f"Another run has taken over {self.store.name}, so this one has stopped.")
                disk.replace(file.path, data) if file.is_local else file.write_bytes(data)
            if not (self.store.is_local or self.store.with_suffix("/.zattrs").exists()):  # the store was deleted
                for key in encoded:
                    self._file(key).unlink()

    def read(self, name: str, index: Index) -> np.ndarray:
        return self.layouts[name].decode(index, self._file(key_of(name, index)).read_bytes())
