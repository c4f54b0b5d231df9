"""Hold libraries to one thread: tasks already fill the cores, and sums split over threads change with their number."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_running = 0
_held = ExitStack()
# threadpoolctl lets only the thread that set a limit lift it, and the first task to start is seldom the last to end.
_keeper = ThreadPoolExecutor(1, "dtc-blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@cache
def _openmp_pools(has_sklearn: bool) -> ThreadpoolController:
    """Sought again once scikit-learn, which brings OpenMP, has been imported."""
    return ThreadpoolController().select(user_api="openmp")


def limit_decoding(threads: int) -> None:
    """Zarr unpacks chunks in a pool of its own, which it sizes by the whole machine. A user's setting stands."""
    import zarr

    if zarr.config.get("threading.max_workers", None) is None:
        zarr.config.set({"threading.max_workers": threads})


def serial_blas() -> Any:
    """A context for the thread that starts the work and waits for it."""
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def serial_blas_for_task() -> Iterator[None]:
    """For tasks that overlap in threads. The limit is the whole process's, so it lasts until the last one ends."""
    global _running
    with _lock:
        if _running == 0:
            _keeper.submit(lambda: _held.enter_context(serial_blas())).result()
        _running += 1
    try:
        with _openmp_pools("sklearn" in sys.modules).limit(limits=1):  # this limit is each thread's own
            yield
    finally:
        with _lock:
            _running -= 1
            if _running == 0:
                _keeper.submit(_held.close).result()
