"""A worker's share of writing a Zarr store: whole chunks, and only while its run is the store's writer."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numcodecs
import numpy as np

from dtc.cluster.failures import RunFailure, UnfitCluster
from dtc.io.storage import disk
from dtc.io.storage.locations import Location
from dtc.messages import InputError

Index = tuple[int, ...]
Encoded = dict[str, bytes]  # by key in the store


class ArrayLayout(NamedTuple):
    """An array of Zarr's format 2. Through the library, a chunk would cost more requests and not be exclusive."""

    shape: Index
    chunks: Index
    dtype: str
    compressor: dict[str, Any]

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "ArrayLayout":
        plain = metadata["order"] == "C" and metadata.get("dimension_separator", ".") == "." and not metadata["filters"]
        if not (plain and metadata["compressor"]):
            raise InputError("Zarr's settings change how arrays are laid out. Leave zarr.config at its defaults.")
        return cls(tuple(metadata["shape"]), tuple(metadata["chunks"]), metadata["dtype"], metadata["compressor"])

    def _part(self, index: Index) -> tuple[slice, ...]:
        """Of a stored chunk, which at an edge is larger than its values."""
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
    return f"/{name}/{'.'.join(map(str, index))}"


def why_unreachable(fencing_token: Location) -> str:
    """Why this process cannot see a file that the client has just written, if it cannot."""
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
    fencing_token: Location  # a file of this run's own, which a successor removes before all else
    layouts: dict[str, ArrayLayout]

    def write(self, pieces: list[tuple[str, Index]], *values: np.ndarray) -> Encoded:
        """Gives back what it may not store, for the client to store if its run still holds the output."""
        encoded = {
            key_of(name, index): self.layouts[name].encode(index, np.asarray(own))
            for (name, index), own in zip(pieces, values, strict=True)
        }
        if not self.fencing_token.exists():
            return encoded
        self.put(encoded)
        return {}

    def put(self, encoded: Encoded) -> None:
        """A task can stall after it has seen its fencing token, until a successor has written here. So it only creates.

        If it comes first, the successor finds other bytes than its own, and with its token seen afresh replaces them.
        """
        with self.store.reporting("write it"):
            for key, data in encoded.items():
                file = self.store.with_suffix(key)
                if file.create(data) or file.read_bytes() == data:
                    continue
                if not self.fencing_token.exists():
                    raise RunFailure(f"Another run has taken over {self.store.name}, so this one has stopped.")
                disk.replace(file.path, data) if file.is_local else file.write_bytes(data)
            if not (self.store.is_local or self.store.with_suffix("/.zattrs").exists()):  # it is gone, and stays so
                for key in encoded:
                    self.store.with_suffix(key).unlink()

    def read(self, name: str, index: Index) -> np.ndarray:
        return self.layouts[name].decode(index, self.store.with_suffix(key_of(name, index)).read_bytes())
