"""Checkpoints of MCMC chains, from which a fit continues after an interruption or the loss of a worker."""

import io
import json
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dtc.cluster.failures import RunFailure
from dtc.cluster.tasks import workers_unable
from dtc.io.results.zarr_chunks import out_of_credentials, why_unreachable
from dtc.io.storage.locations import Location, PathLike
from dtc.messages import InputError, note

_SUFFIX, _TOKEN_SUFFIX = ".dtc-chain", ".dtc-permit"


@dataclass(frozen=True)
class Checkpoints:
    folder: Location
    job: str  # a digest of the data and settings
    fencing_token: Location | None = None  # a file that only this run has; None if the workers cannot see the folder
    carried: dict[str, bytes] = field(default_factory=dict, repr=False)  # in that case, what each chain had saved

    @classmethod
    @contextmanager
    def claim(cls, path: PathLike, job: str) -> Iterator["Checkpoints"]:
        folder = Location.of(path)
        names = saved_chains(folder)
        if any(not name.startswith(job) for name in names):
            raise InputError(
                f"{folder.name} holds a fit that was begun with other inputs or settings, or by another version of "
                "dtc, so it cannot be continued. Use --overwrite to start again, or remove that folder."
            )
        fencing_token = folder.with_suffix(f"/.{uuid.uuid4().hex}{_TOKEN_SUFFIX}")
        with folder.reporting("write it"):
            _remove(folder, _TOKEN_SUFFIX)  # this stops any chains that a dead run left on a cluster
            fencing_token.write_bytes(b"")
        try:
            if (unable := workers_unable(why_unreachable, fencing_token)) is None:
                yield cls(folder, job, fencing_token)
                return
            if not folder.is_local:
                raise out_of_credentials(folder, *unable)
            note(f"The workers cannot see {folder.name}, so chains save no progress. That needs shared storage.")
            chains = [name.removeprefix(f"{job}-").removesuffix(_SUFFIX) for name in names]
            yield cls(folder, job, None, {chain: cls(folder, job)._file(chain).read_bytes() for chain in chains})
        finally:
            with suppress(InputError), folder.reporting("tidy it"):
                fencing_token.unlink()
                _remove_if_empty(folder)

    def of_chain(self, chain: str) -> "Checkpoints":
        return replace(self, carried={name: data for name, data in self.carried.items() if name == chain})

    def _file(self, chain: str) -> Location:
        return self.folder.with_suffix(f"/{self.job}-{chain}{_SUFFIX}")

    def save(self, chain: str, groups: dict[str, dict[str, Any]], rng: np.random.Generator) -> None:
        if self.fencing_token is None:
            return
        if not self.fencing_token.exists():
            raise RunFailure(f"A worker cannot see {self.folder.name}, or another run has taken it over.")
        buffer = io.BytesIO()
        arrays = {f"{group}.{name}": value for group, values in groups.items() for name, value in values.items()}
        np.savez(buffer, allow_pickle=False, rng=json.dumps(rng.bit_generator.state), **arrays)
        with self._file(chain).reporting("write it"):
            self._file(chain).write_bytes(buffer.getvalue())

    def load(self, chain: str, rng: np.random.Generator) -> dict[str, dict[str, Any]] | None:
        """Return a chain's saved state, and restore `rng`. If the file is damaged, the chain starts again."""
        file = self._file(chain)
        data = file.read_bytes() if self.fencing_token and file.exists() else self.carried.get(chain)
        if data is None:
            return None
        try:
            with np.load(io.BytesIO(data)) as stored:
                arrays = dict(stored)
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
        return [key.rpartition("/")[2] for key in folder.listing() if key.endswith(_SUFFIX)]


def discard(folder: Location) -> None:
    """Delete dtc's own files from a folder of checkpoints, and the folder too if it is then empty."""
    with folder.reporting("remove it"):
        _remove(folder, _TOKEN_SUFFIX)
        _remove(folder, _SUFFIX)
        _remove_if_empty(folder)


def _remove(folder: Location, suffix: str) -> None:
    for key in folder.listing():
        if key.endswith(suffix):
            folder.with_suffix(key).unlink()


def _remove_if_empty(folder: Location) -> None:
    if folder.is_local and folder.fs.isdir(folder.path) and not folder.fs.ls(folder.path):
        folder.fs.rmdir(folder.path)
