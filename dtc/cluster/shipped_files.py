"""A file or Zarr store on the client's disk, as a worker finds it: in the same place, or as a copy that was sent."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from dtc.cluster.failures import out_of_reach
from dtc.cluster.zarr_codecs import require_plain_codecs

_ZARR_METADATA = (".zmetadata", "zarr.json", ".zattrs", ".zgroup", ".zarray")
_SAMPLE_BYTES = 65_536
copies: dict["ClientFile", list[Path]] = {}  # the copies on this worker; each run that needs one has its own


@dataclass(frozen=True, order=True)
class ClientFile(os.PathLike[str]):
    """A path on the client, which resolves on a worker to the copy that was sent, if there is one."""

    path: str
    digest: str
    modified: int

    @classmethod
    def at(cls, path: str) -> "ClientFile":
        """Identify a file by its size and its first and last bytes, because a worker's own copy has another date."""
        marks = (Path(path, name) for name in _ZARR_METADATA)
        known_by = next((mark for mark in marks if mark.is_file()), Path(path))
        with known_by.open("rb") as file:
            facts, head = os.fstat(file.fileno()), file.read(_SAMPLE_BYTES)
            file.seek(max(facts.st_size - _SAMPLE_BYTES, 0))
            digest = hashlib.sha256(b"%d %b %b" % (facts.st_size, head, file.read())).hexdigest()
        return cls(path, digest, facts.st_mtime_ns)

    def is_here(self) -> bool:
        try:
            return self.at(self.path).digest == self.digest
        except OSError:
            return False

    def __fspath__(self) -> str:
        if own := copies.get(self):
            return str(own[-1])
        if not os.path.exists(self.path):
            raise out_of_reach(self.path)
        return self.path


class DiskStore(LocalStore):
    """A local Zarr store that raises an error if it is absent. Zarr alone would read it as all missing values."""

    file: ClientFile | None = None

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        if self.file is not None:
            self.root = Path(self.file)
        found = await super().get(key, *arguments, **options)
        if found is None and not self.root.exists():
            raise out_of_reach(str(self.root))
        require_plain_codecs(str(self.root), key, found)
        return found
