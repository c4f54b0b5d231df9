"""Choose where the work runs."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dtc.messages import InputError, counted, note

_PATIENCE_S = 10
_WAIT_FOR_WORKERS_S = 600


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
def connect(*, workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the enclosed work on local worker processes, or on the cluster at `scheduler`.

    With neither, it runs on the active Dask client or, without one, in threads on all this machine's cores.
    The kernels release the GIL, so threads are as fast as processes and start at once.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster here and --scheduler joins one elsewhere; give only one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    if workers is None and scheduler is None:
        yield
        return

    from distributed import Client, LocalCluster

    if scheduler is None:
        with _deaf_to_interrupts():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        with cluster, Client(cluster):
            yield
        return

    try:
        client = Client(scheduler, timeout=_PATIENCE_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {scheduler} ({error}). Check the address, which looks like "
            "tcp://host:8786, or leave out --scheduler to work on this machine."
        ) from error
    with client:
        if not client.nthreads():
            note(f"Waiting for a worker to join {scheduler}.")
            try:
                client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_S)
            except TimeoutError as error:
                raise InputError(f"No worker joined {scheduler}; start one with `dask worker`.") from error
        note(f"Joined {scheduler}, with {counted(len(client.nthreads()), 'worker')}.")
        yield
