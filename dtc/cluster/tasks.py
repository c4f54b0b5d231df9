"""Make tasks and run them, on whichever Dask scheduler is active."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from threadpoolctl import ThreadpoolController

from dtc.cluster.progress import progress

_lock = threading.Lock()
_running = 0
_limiter: Any = None


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread: tasks already fill the cores, and sums split over threads change with their number.

    The limit is the whole process's, so it is lifted only when the last task ends.
    """
    global _running, _limiter
    with _lock:
        if _running == 0:
            _limiter = _thread_pools().limit(limits=1, user_api="blas")
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if _running == 0:
                _limiter.restore_original_limits()


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with serial_blas():
        return function(*arguments)


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """`function(*arguments)` as one task, named by its content. Arguments may be, or hold, other tasks."""
    name = f"{function.__name__.strip('_')}-{dask.base.tokenize(function.__module__, *arguments)}"
    return dask.delayed(_call)(function, *arguments, dask_key_name=name)


def shared(value: Any, *defined_by: Any) -> Delayed:
    """A value that many tasks take, stored once in the graph.

    In a result that can be resumed, name an object by the plain values that define it: its pickle, by which
    Dask would name it, varies from run to run.
    """
    name = f"{type(value).__name__}-{dask.base.tokenize(defined_by or value)}"
    return dask.delayed(value, name=name, traverse=False)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    return getattr(dask.base.get_scheduler(), "__self__", None)


def compute(tasks: Sequence[Delayed], label: str, watch: Sequence[Delayed] = ()) -> list[Any]:
    """The tasks' results. Progress counts them, and those in `watch`: the slow steps that lead to them."""
    counted = {item.key for item in (*tasks, *watch)}
    client = _active_client()
    with progress(label, len(counted)) as advance:
        if client is None:
            callback = Callback(posttask=lambda key, *_: advance() if key in counted else None)
            with callback, serial_blas():
                return list(dask.compute(*tasks, optimize_graph=False))

        from distributed import as_completed

        futures = client.compute([*tasks, *watch], optimize_graph=False)
        try:
            for future in as_completed(set(futures)):
                if future.status != "finished":
                    future.result()
                advance()
            return client.gather(futures[: len(tasks)])
        except BaseException:
            client.cancel(futures)
            raise
