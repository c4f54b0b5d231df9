"""Look over a cluster's scheduler and workers, and each worker that joins later."""

import errno
import math
import pkgutil
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import WorkerPlugin

from dtc.cluster.failures import RunFailure, UnfitCluster
from dtc.cluster.malloc import reuse_freed_memory
from dtc.cluster.threads import limit_decoding
from dtc.messages import listed, note
from dtc.version import __version__

SILENCE_S = 120.0  # after which a scheduler counts as lost; taking in a large graph can occupy it for a while
_VERSION = "dtc:__version__"  # asked for through the standard library, which a worker without dtc has too
_PREFIX = "dtc/"
_approved: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


class WorkerChecks:
    def __init__(self, client: Any) -> None:
        self.client, self.address = client, getattr(client.scheduler, "address", "its address")
        self._approved = _approved.setdefault(client, set())
        self._sentry: dict[str, Any] = {}  # where the sentry's reports are found

    def lost(self) -> RunFailure:
        return RunFailure(
            f"Lost the Dask scheduler at {self.address}. When it is back, run the command again; --resume keeps what "
            "was finished."
        )

    def ask(self, request: Callable[[], Any]) -> Any:
        """The answer to an asynchronous request of the client's."""

        async def asked() -> Any:
            return await request()

        if self.client.status != "running":
            raise self.lost()
        try:
            return self.client.sync(asked, callback_timeout=SILENCE_S)
        except OSError as error:
            if error.errno == errno.ENOSPC:  # a worker's, passed on
                raise UnfitCluster("A worker's scratch folder is full. Give the workers more disk.") from error
            raise self.lost() from error

    def on_workers(self, function: Callable[..., Any], *arguments: Any, only: Any = None) -> dict[str, Any]:
        """Each worker's answer or exception, by its address. One that has just left is passed over."""
        answers = self.ask(lambda: self.client.run(function, *arguments, workers=only, on_error="return"))
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def named(self, addresses: Any) -> str:
        """By name too, which on Kubernetes is the pod's."""
        names = self.on_workers(lambda dask_worker: str(dask_worker.name), only=list(addresses))
        return listed(_label(one, names.get(one, one)) for one in sorted(addresses))

    @contextmanager
    def plugged(self, plugin: WorkerPlugin) -> Iterator[str]:
        """The scheduler hands a plugin to each worker before any task, also to one that joins later."""
        name = f"{_PREFIX}{self.client.id}/{uuid.uuid4().hex}"
        try:
            self.ask(lambda: self.client.register_plugin(plugin, name))
            yield name
        finally:
            self._unplug(name)

    def _unplug(self, name: str) -> None:
        with suppress(RunFailure, ValueError, KeyError, OSError):  # the cluster is gone, or another client was quicker
            self.ask(lambda: self.client.unregister_worker_plugin(name))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """A worker with another dtc can die of its first task before it is asked, so it reports as it joins."""
        key, wanted = f"dtc-strangers-{uuid.uuid4().hex}", __version__

        class VersionPlugin(WorkerPlugin):  # defined here, it travels whole and needs no dtc
            async def setup(self, worker: Any) -> None:
                try:
                    version = pkgutil.resolve_name(_VERSION)
                except Exception:
                    version = None
                if version != wanted:
                    await worker.scheduler.set_metadata(keys=[key, worker.address], value=[str(worker.name), version])

        self.check()
        with self.plugged(VersionPlugin()):
            self._sentry = {"keys": [key], "default": None}
            yield

    def check(self) -> int:
        """Refuse a cluster on which any process has another dtc. Gives the number of workers that take tasks."""
        if self.address not in self._approved:
            self._check_scheduler()
        if self._sentry and (strangers := self.ask(lambda: self.client.scheduler.get_metadata(**self._sentry))):
            raise _mismatch(
                _by_version({_label(address, name): version for address, (name, version) in strangers.items()})
            )
        present = self.ask(lambda: self.client.scheduler.ncores())
        if new := [address for address in present if address not in self._approved]:
            self._check_workers(new)
        return len(self.ask(lambda: self.client.scheduler.ncores_running()))

    def _check_scheduler(self) -> None:
        try:
            version = self.ask(lambda: self.client.run_on_scheduler(pkgutil.resolve_name, _VERSION))
        except (ImportError, AttributeError) as error:
            version = error
        if version != __version__:
            raise _mismatch(f"the scheduler at {self.address} has {_in_words(version)}")
        for orphan in self.ask(lambda: self.client.run_on_scheduler(_orphans)):
            self._unplug(orphan)
        self._approved.add(self.address)

    def _check_workers(self, addresses: list[str]) -> None:
        versions = self.on_workers(pkgutil.resolve_name, _VERSION, only=addresses)
        if others := [address for address, version in versions.items() if version != __version__]:
            raise _mismatch(_by_version({self.named([address]): versions[address] for address in others}))
        spare = self.on_workers(_settle_in, only=list(versions)) if versions else {}
        if crowded := [address for address, cores in spare.items() if isinstance(cores, int) and cores < 0]:
            note(f"Worker {self.named(crowded)} has more threads than cores; lower its --nthreads.")
        self._approved.update(versions)


def _orphans(dask_scheduler: Any) -> list[str]:
    """The plugins of clients that were killed before they could withdraw them."""
    plugins = [name for name in dask_scheduler.worker_plugins if name.startswith(_PREFIX)]
    return [name for name in plugins if name.split("/")[1] not in dask_scheduler.clients]


def _settle_in(dask_worker: Any) -> int:
    """Gives the cores that it has to spare, within its container's quota."""
    from dask.system import CPU_COUNT

    limit_decoding(dask_worker.state.nthreads)
    reuse_freed_memory((dask_worker.memory_manager.memory_limit or math.inf) / dask_worker.state.nthreads)
    return int(CPU_COUNT - dask_worker.state.nthreads)


def _label(address: str, name: object) -> str:
    return address if name == address else f"{name} ({address})"


def _by_version(workers: dict[str, object]) -> str:
    found = {label: _in_words(version) for label, version in sorted(workers.items())}
    groups = {words: [label for label in found if found[label] == words] for words in found.values()}
    return "; ".join(f"there is {words} on worker {listed(labels)}" for words, labels in groups.items())


def _in_words(version: object) -> str:
    return f"dtc {version}" if isinstance(version, str) else "no dtc"


def _mismatch(found: str) -> UnfitCluster:
    return UnfitCluster(f"This is dtc {__version__}, but {found}. Install the same version throughout the cluster.")
