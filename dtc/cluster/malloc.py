"""Let a worker reuse the memory of its arrays."""

import ctypes
import os
import platform

_DASKS_TRIM_THRESHOLD = "65536"
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_LARGEST_REUSED = 32 * 2**20  # as far as glibc would go by itself
_LEAST_BYTES_A_THREAD = 1.5e9  # with less, what is kept could hold a worker paused


def reuse_freed_memory(bytes_a_thread: float) -> None:
    """Under Dask's setting of glibc, every array over 128 kB is fresh pages, which can double a task's time.

    A user's own setting stands.
    """
    if bytes_a_thread < _LEAST_BYTES_A_THREAD:
        return
    is_dasks = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD
    if is_dasks and "MALLOC_MMAP_THRESHOLD_" not in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
