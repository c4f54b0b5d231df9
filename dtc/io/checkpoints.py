"""A chain's progress in storage, so that a lost worker or an interrupted fit goes on where it stopped."""

import io
import json
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtc.io.locations import Location, PathLike
from dtc.messages import InputError

_SUFFIX = ".dtc-chain"


@dataclass(frozen=True)
class Checkpoints:
    folder: Location
    job: str  # a digest of the data and settings

    @classmethod
    def claim(cls, folder: PathLike, job: str) -> "Checkpoints":
        claimed = cls(Location.of(folder), job)
        others = [path for path in saved_chains(claimed.folder) if not path.rsplit("/", 1)[-1].startswith(job)]
        if others:
            raise InputError(
                f"{claimed.folder.name} holds a fit that was begun with other inputs or settings, so it cannot be "
                "continued. Use --overwrite to start again, or remove that folder."
            )
        return claimed

    def _file(self, chain: str) -> Location:
        return self.folder.with_suffix(f"/{self.job}-{chain}{_SUFFIX}")

    def save(self, chain: str, groups: dict[str, dict[str, Any]], rng: np.random.Generator) -> None:
        buffer = io.BytesIO()
        arrays = {f"{group}.{name}": value for group, values in groups.items() for name, value in values.items()}
        np.savez(buffer, allow_pickle=False, rng=json.dumps(rng.bit_generator.state), **arrays)
        with self._file(chain).reporting("write it"):
            self._file(chain).write_bytes(buffer.getvalue())

    def load(self, chain: str, rng: np.random.Generator) -> dict[str, dict[str, Any]] | None:
        """What was saved, with `rng` set as it then was. A damaged file only costs the chain its progress."""
        if not self._file(chain).exists():
            return None
        try:
            with np.load(io.BytesIO(self._file(chain).read_bytes())) as file:
                arrays = {name: file[name] for name in file}
        except (ValueError, EOFError, zipfile.BadZipFile):
            return None
        rng.bit_generator.state = json.loads(str(arrays.pop("rng")))
        groups: dict[str, dict[str, Any]] = {}
        for key, value in arrays.items():
            group, _, name = key.partition(".")
            groups.setdefault(group, {})[name] = value if value.ndim else value.item()
        return groups


def saved_chains(folder: Location) -> list[str]:
    with folder.reporting("list it"):
        return [path for path in folder.fs.find(folder.path) if path.endswith(_SUFFIX)]


def discard(folder: Location) -> None:
    """Only dtc's own files, and the folder if that empties it."""
    for path in saved_chains(folder):
        folder.fs.rm_file(path)
    if folder.is_local and folder.fs.isdir(folder.path) and not folder.fs.ls(folder.path):
        folder.fs.rmdir(folder.path)
