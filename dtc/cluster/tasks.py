"""Make tasks and run them, on whichever Dask scheduler is active."""

import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.threaded import ContextAwareThreadPoolExecutor

from dtc.cluster.progress import progress
from dtc.cluster.threads import serial_blas, serial_blas_for_task


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with serial_blas_for_task():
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


def unnamed(value: Any) -> Delayed:
    """Like `shared`, for a value that is too large to digest and is part of no lazy result."""
    return shared(value, uuid.uuid4().hex)


def summed(parts: Sequence[Delayed]) -> Delayed:
    """In a fixed tree, so that the sum is the same whoever computes it, and few parts are held at once."""
    while len(parts) > 1:
        parts = [task(_add, *parts[first : first + 4]) for first in range(0, len(parts), 4)]
    return parts[0]


def _add(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    return getattr(dask.base.get_scheduler(), "__self__", None)


def _compute_here(tasks: Sequence[Delayed]) -> list[Any]:
    if dask.base.get_scheduler() is not None:
        return list(dask.compute(*tasks, optimize_graph=False))
    pool = ContextAwareThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        return list(dask.compute(*tasks, optimize_graph=False, pool=pool))
    except Exception:
        pool.shutdown(cancel_futures=True)  # a task still running could write to a store that the caller then removes
        raise
    finally:
        pool.shutdown(wait=False)


def compute(tasks: Sequence[Delayed], label: str, watch: Sequence[Delayed] = ()) -> list[Any]:
    """The tasks' results. Progress counts them, and those in `watch`: the slow steps that lead to them."""
    counted = {item.key for item in (*tasks, *watch)}
    client = _active_client()
    with progress(label, len(counted)) as advance:
        if client is None:
            callback = Callback(posttask=lambda key, *_: advance() if key in counted else None)
            with callback, serial_blas():
                return _compute_here(tasks)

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
