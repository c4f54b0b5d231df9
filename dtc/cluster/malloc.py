"""Let a worker reuse the memory of its arrays."""

import ctypes
import os
import platform

_DASKS_TRIM_THRESHOLD = "65536"
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameter numbers
_LARGEST_REUSED = 32 * 2**20  # the largest that glibc's own adaptive threshold reaches
_LEAST_BYTES_A_THREAD = 1.5e9  # with less, the memory that is kept could leave a worker paused


def reuse_freed_memory(bytes_a_thread: float) -> None:
    """Raise glibc's thresholds for returning freed memory, unless the user has set them.

    Under Dask's setting, every array over 128 kB gets fresh pages from the system, which can double a task's time.
    """
    settings = os.environ.get("MALLOC_TRIM_THRESHOLD_"), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    is_dasks = settings == (_DASKS_TRIM_THRESHOLD, None)
    if is_dasks and bytes_a_thread >= _LEAST_BYTES_A_THREAD and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
