"""Choose where the work runs."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from types import MethodType
from typing import Any

from dtc.messages import InputError, counted, note

_PATIENCE_S = 10
_CHATTY = ("distributed", "tornado", "asyncio")  # each logs with tracebacks what dtc says in one line
# Dask's watch on itself, for a dashboard, would take a tenth of a core from the workers.
_UNWATCHED = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
_endings: ContextVar[ExitStack | None] = ContextVar("endings", default=None)


def when_the_work_ends(callback: Callable[[], object]) -> None:
    """At the end of the enclosing `connect`, which every command has, however it ends."""
    if (endings := _endings.get()) is not None:
        endings.callback(callback)


def active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


@contextmanager
def supervised() -> Iterator[None]:
    """Meanwhile any `.compute()` on a Dask client, whoever made that, is looked after like dtc's own tasks."""
    if (client := active_client()) is None:
        yield
        return
    import dask

    from dtc.cluster.supervision import get

    scheduler = MethodType(get, client)  # Dask and xarray know a client's scheduler by its `__self__`
    with nullcontext() if dask.config.get("scheduler", None) == scheduler else dask.config.set(scheduler=scheduler):
        yield


@contextmanager
def connect(*, workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the enclosed work on local worker processes, or on the cluster at `scheduler`.

    With neither, it runs on the active Dask client or, without one, in threads on all this machine's cores.
    The kernels release the GIL, so threads are as fast as processes and start at once.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster here and --scheduler joins one elsewhere; give only one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    with ExitStack() as stack:
        if workers is not None:
            stack.enter_context(_started(workers))
        elif scheduler is not None:
            stack.enter_context(_joined(scheduler))
        stack.enter_context(supervised())
        stack.callback(_endings.reset, _endings.set(stack))
        yield


@contextmanager
def _started(workers: int) -> Iterator[None]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    if workers > CPU_COUNT:
        note(f"--workers {workers} is more than the {counted(CPU_COUNT, 'core')} that this process may use.")
    with _deaf_to_interrupts(), _without_leak_warnings(), dask.config.set(_UNWATCHED):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    with cluster, _hushed(), Client(cluster):
        yield


@contextmanager
def _joined(scheduler: str) -> Iterator[None]:
    """It waits for no worker, as an autoscaler starts some only when there are tasks."""
    from distributed import Client

    from dtc.cluster.worker_checks import WorkerChecks

    try:
        client = Client(scheduler, timeout=_PATIENCE_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {scheduler} ({error}). Check the address, which looks like "
            "tcp://host:8786, or leave out --scheduler to work on this machine."
        ) from error
    with _hushed(), client:
        note(f"Joined {scheduler}, with {counted(WorkerChecks(client).check(), 'worker')}.")
        yield


@contextmanager
def _hushed() -> Iterator[None]:
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _CHATTY]
    levels = {(logger := logging.getLogger(name)): logger.level for name in names}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Processes started meanwhile inherit the deafness, so Ctrl-C reaches only this one, which closes them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def _without_leak_warnings() -> Iterator[None]:
    """Python's tracker, which starts with the first worker, would warn of Blosc's lock in one that Ctrl-C cut short."""
    previous = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, (previous, "ignore:resource_tracker:UserWarning")))
    try:
        yield
    finally:
        os.environ.update(PYTHONWARNINGS=previous) if previous is not None else os.environ.pop("PYTHONWARNINGS")
