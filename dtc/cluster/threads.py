"""Limit libraries to one thread. Tasks already fill the cores, and a threaded sum depends on the number of threads."""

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
_limit_thread = ThreadPoolExecutor(1, "dtc-blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@cache
def _openmp_pools(has_sklearn: bool) -> ThreadpoolController:
    """Find the OpenMP pools. The argument makes the cache look again once scikit-learn has loaded its OpenMP."""
    return ThreadpoolController().select(user_api="openmp")


def limit_decoding(threads: int) -> None:
    """Limit Zarr's decompression threads, which it would size by the whole machine, unless the user has set them."""
    import zarr

    if zarr.config.get("threading.max_workers", None) is None:
        zarr.config.set({"threading.max_workers": threads})


def serial_blas() -> Any:
    """Return a context that limits BLAS to one thread, for the thread that starts the work and waits for it."""
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def serial_blas_for_task() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread during a task. BLAS's limit is global, and lasts until the last task ends."""
    global _running
    with _lock:
        if _running == 0:
            _limit_thread.submit(lambda: _held.enter_context(serial_blas())).result()
        _running += 1
    try:
        with _openmp_pools("sklearn" in sys.modules).limit(limits=1):  # this limit is each thread's own
            yield
    finally:
        with _lock:
            _running -= 1
            if _running == 0:
                _limit_thread.submit(_held.close).result()
