"""Check the version and set-up of a cluster's scheduler and workers, including workers that join later."""

import errno
import math
import pkgutil
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import WorkerPlugin

from dtc.cluster.failures import RESUME, RunFailure, UnfitCluster
from dtc.cluster.malloc import reuse_freed_memory
from dtc.cluster.threads import limit_decoding
from dtc.messages import listed, note
from dtc.version import __version__

SILENCE_S = 120.0  # a scheduler that is silent for this long counts as lost; a large graph can occupy it for a while
_VERSION = "dtc:__version__"  # resolved by the standard library, so that a worker without dtc can answer
_PREFIX = "dtc/"
_approved: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


class WorkerChecks:
    def __init__(self, client: Any) -> None:
        self.client, self.address = client, getattr(client.scheduler, "address", "its address")
        self._approved = _approved.setdefault(client, set())
        self._reports_key = ""  # the scheduler's metadata key under which workers report another version

    def ask(self, request: Callable[[], Any]) -> Any:
        """Run an asynchronous request on the client's event loop, and return its answer."""

        async def asked() -> Any:
            return await request()

        lost = RunFailure(f"Lost the Dask scheduler at {self.address}. Wait until it is back. {RESUME}")
        if self.client.status != "running":
            raise lost
        try:
            return self.client.sync(asked, callback_timeout=SILENCE_S)
        except OSError as error:
            if error.errno == errno.ENOSPC:  # raised on a worker
                raise UnfitCluster("A worker's scratch folder is full. Give the workers more disk.") from error
            raise lost from error

    def on_workers(self, function: Callable[..., Any], *arguments: Any, only: Any = None) -> dict[str, Any]:
        """Run a function on the workers, and return each answer or exception by address. Skip workers that left."""
        answers = self.ask(lambda: self.client.run(function, *arguments, workers=only, on_error="return"))
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def named(self, addresses: Any) -> str:
        """List workers by name and address. On Kubernetes the name is the pod's."""
        names = self.on_workers(lambda dask_worker: str(dask_worker.name), only=list(addresses))
        return listed(_label(one, names.get(one, one)) for one in sorted(addresses))

    @contextmanager
    def registered(self, plugin: WorkerPlugin) -> Iterator[str]:
        """Register a plugin during the block. Every worker gets it before any task, even one that joins later."""
        name = f"{_PREFIX}{self.client.id}/{uuid.uuid4().hex}"
        try:
            self.ask(lambda: self.client.register_plugin(plugin, name))
            yield name
        finally:
            self._unregister(name)

    def _unregister(self, name: str) -> None:
        with suppress(RunFailure, ValueError, KeyError, OSError):  # the cluster is gone, or another client was quicker
            self.ask(lambda: self.client.unregister_worker_plugin(name))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Have workers report a wrong version as they join, because their first task may kill them before a check."""
        key, wanted = f"dtc-versions-{uuid.uuid4().hex}", __version__

        class VersionPlugin(WorkerPlugin):  # a local class is pickled by value, so the worker needs no dtc
            async def setup(self, worker: Any) -> None:
                try:
                    version = pkgutil.resolve_name(_VERSION)
                except Exception:
                    version = None
                if version != wanted:
                    await worker.scheduler.set_metadata(keys=[key, worker.address], value=[str(worker.name), version])

        self.check()
        with self.registered(VersionPlugin()):
            self._reports_key = key
            yield

    def check(self) -> int:
        """Refuse a cluster where any process has another dtc version. Return the number of workers that take tasks."""
        if self.address not in self._approved:
            self._check_scheduler()
        reports = self._reports_key and self.ask(lambda: self.client.get_metadata([self._reports_key], None))
        if reports:
            raise _wrong_workers({_label(address, name): version for address, (name, version) in reports.items()})
        if new := [address for address in self.ask(self.client.nthreads) if address not in self._approved]:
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
            self._unregister(orphan)
        self._approved.add(self.address)

    def _check_workers(self, addresses: list[str]) -> None:
        versions = self.on_workers(pkgutil.resolve_name, _VERSION, only=addresses)
        if others := [address for address, version in versions.items() if version != __version__]:
            raise _wrong_workers({self.named([address]): versions[address] for address in others})
        spare = self.on_workers(_configure_worker, only=list(versions)) if versions else {}
        if crowded := [address for address, cores in spare.items() if isinstance(cores, int) and cores < 0]:
            note(f"Worker {self.named(crowded)} has more threads than cores; lower `dask worker --nthreads`.")
        self._approved.update(versions)


def _orphans(dask_scheduler: Any) -> list[str]:
    """Return the plugins of clients that were killed before they could unregister them."""
    plugins = [name for name in dask_scheduler.worker_plugins if name.startswith(_PREFIX)]
    return [name for name in plugins if name.split("/")[1] not in dask_scheduler.clients]


def _configure_worker(dask_worker: Any) -> int:
    """Set a worker's threads and memory reuse, and return its spare cores within its container's quota."""
    from dask.system import CPU_COUNT

    limit_decoding(dask_worker.state.nthreads)
    reuse_freed_memory((dask_worker.memory_manager.memory_limit or math.inf) / dask_worker.state.nthreads)
    return int(CPU_COUNT - dask_worker.state.nthreads)


def _label(address: str, name: object) -> str:
    return address if name == address else f"{name} ({address})"


def _wrong_workers(workers: dict[str, object]) -> UnfitCluster:
    found = {label: _in_words(version) for label, version in sorted(workers.items())}
    groups = {words: [label for label in found if found[label] == words] for words in found.values()}
    return _mismatch("; ".join(f"there is {words} on worker {listed(labels)}" for words, labels in groups.items()))


def _in_words(version: object) -> str:
    return f"dtc {version}" if isinstance(version, str) else "no dtc"


def _mismatch(found: str) -> UnfitCluster:
    return UnfitCluster(f"This is dtc {__version__}, but {found}. Install the same version throughout the cluster.")
