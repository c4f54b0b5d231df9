"""Choose where the work runs."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from types import MethodType
from typing import Any

from dtc.keywords import as_keywords, public
from dtc.messages import InputError, counted, note, spelling

_CONNECT_TIMEOUT_S = 10
_NOISY_LOGGERS = ("distributed", "tornado", "asyncio")  # these log tracebacks for what dtc reports in one line
# Dask's profiling, which serves only its dashboard, would take a tenth of a core from the workers.
_NO_PROFILING = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
_exit_stack: ContextVar[ExitStack | None] = ContextVar("exit_stack", default=None)


def when_the_work_ends(callback: Callable[[], object]) -> None:
    """Call `callback` when the enclosing `connect` block ends, even by an error. Every command runs in one."""
    if (stack := _exit_stack.get()) is not None:
        stack.callback(callback)


def active_client() -> Any:
    """Return the active Dask client, or None."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


@contextmanager
def supervised() -> Iterator[None]:
    """Supervise every `.compute()` on the active Dask client as dtc's own tasks are, whoever made that client."""
    if (client := active_client()) is None:
        yield
        return
    import dask

    from dtc.cluster.supervision import get

    scheduler = MethodType(get, client)  # Dask and xarray find a scheduler's client through its `__self__`
    with nullcontext() if dask.config.get("scheduler", None) == scheduler else dask.config.set(scheduler=scheduler):
        yield


@public()
def connect(*, workers: int | None = None, scheduler: str | None = None) -> AbstractContextManager[None]:
    """Choose where the work inside a `with` block runs: in local worker processes, or on a Dask cluster.

    With neither keyword, the work runs on the active Dask client or, if there is none, in threads on all of this
    machine's cores. The kernels release the GIL, so threads are as fast as processes, and they start at once.
    The results are the same wherever the work runs.

    Parameters
    ----------
    workers : int, optional
        The number of worker processes to start on this machine, from 1 to 1,024. Each has one thread and listens only
        on loopback. A script that starts workers needs the guard ``if __name__ == "__main__":``.
    scheduler : str, optional
        The address of a running Dask scheduler, such as "tcp://host:8786". It cannot be combined with `workers`.
        The scheduler and all its workers must have this version of dtc.

    Returns
    -------
    context manager
        Entering it starts or joins the cluster, and leaving it stops the workers or disconnects. Save or compute a
        lazy result inside the block for it to run on the cluster.

    Examples
    --------
    >>> gauges, _ = dtc.extremes.generate(stations=5, years=20)
    >>> with dtc.connect(workers=1):
    ...     fits = dtc.extremes.stations(gauges)
    >>> fits.sizes["station"]
    5
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster on this machine and --scheduler joins another; give only one.")
    return _connected(workers, scheduler)


@contextmanager
def _connected(workers: int | None, scheduler: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        # This runs after `connect` has returned. The block itself must not inherit the keyword spelling.
        with spelling(partial(as_keywords, parameters={})):
            if workers is not None:
                stack.enter_context(_started(workers))
            elif scheduler is not None:
                stack.enter_context(_joined(scheduler))
        stack.enter_context(supervised())
        stack.callback(_exit_stack.reset, _exit_stack.set(stack))
        yield


@contextmanager
def _started(workers: int) -> Iterator[None]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    if workers > CPU_COUNT:
        note(f"--workers={workers} is more than the {counted(CPU_COUNT, 'core')} that this process may use.")
    with _inherited_by_workers(), dask.config.set(_NO_PROFILING):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    with cluster, _without_dask_logs(), Client(cluster):
        yield


@contextmanager
def _joined(scheduler: str) -> Iterator[None]:
    """Join a cluster without waiting for workers, because an autoscaler starts them only when there are tasks."""
    from distributed import Client

    from dtc.cluster.worker_checks import WorkerChecks

    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {scheduler} ({error}). Check the address, which looks like "
            "tcp://host:8786, or leave out --scheduler to work on this machine."
        ) from error
    with _without_dask_logs(), client:
        note(f"Joined {scheduler}, with {counted(WorkerChecks(client).check(), 'worker')}.")
        yield


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _NOISY_LOGGERS]
    with ExitStack() as stack:
        for logger in map(logging.getLogger, names):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


@contextmanager
def _inherited_by_workers() -> Iterator[None]:
    """Set what new worker processes inherit, so that Ctrl-C stops them cleanly.

    They ignore Ctrl-C, which then reaches only this process, and this process closes them. Python's resource tracker
    starts with the first worker, and would warn of a leaked Blosc lock in a worker that was stopped.
    """
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        previous = os.environ.get("PYTHONWARNINGS")
        if previous is not None:
            stack.callback(os.environ.update, PYTHONWARNINGS=previous)
        os.environ["PYTHONWARNINGS"] = ",".join(filter(None, (previous, "ignore:resource_tracker:UserWarning")))
        stack.callback(os.environ.pop, "PYTHONWARNINGS")
        yield
