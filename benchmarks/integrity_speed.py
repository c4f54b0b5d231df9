"""The cost of checksums, and of waiting for the disk, in saving and reading a cyclone ensemble."""

import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import xarray as xr

import dtc
from benchmarks.targets import Figure, timed
from dtc.io.results import zarr_chunks
from dtc.io.storage import checked_stores, checksums

_RUNS = 3
# Every function that makes or checks a checksum, where its caller finds it. None of these calls is inside another.
_CHECKS = (
    (zarr_chunks, "checksum"),
    (checksums, "sealed"),
    (checked_stores, "mismatch"),
    (checked_stores.CheckedStore, "__init__"),
    (checked_stores.CheckedStore, "_check_document"),
)


def _metered(function: Callable[..., Any], clock: Callable[[], float], spent: list[float]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start = clock()
        try:
            return function(*arguments)
        finally:
            spent.append(clock() - start)

    return call


def _round_trip(result: xr.Dataset) -> tuple[float, float, float, float]:
    """Return the CPU time of a save and a read, that of their checks, their wall time, and that of fsync."""
    checks: list[float] = []
    waits: list[float] = []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for owner, name in _CHECKS:
            stack.enter_context(patch.object(owner, name, _metered(getattr(owner, name), time.thread_time, checks)))
        stack.enter_context(patch.object(os, "fsync", _metered(os.fsync, time.perf_counter, waits)))
        out, start = Path(folder, "rain.zarr"), time.perf_counter()
        seconds = timed(dtc.save, result, out)[0] + timed(lambda: dtc.open_result(out).load())[0]
        return seconds, sum(checks), time.perf_counter() - start, sum(waits)


def integrity_cost() -> Iterator[Figure]:
    """The checks are timed inside the run that they are compared with, so a busy machine affects both alike."""
    _, tracks, fit = dtc.cyclones.generate(storms=2, hours=48, resolution=1)
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        rain = dtc.cyclones.simulate(fit, tracks, (-96, 22, -84, 32), resolution=0.15, storms="G01", members=256)
    with dask.config.set(scheduler="sync"):
        computed = rain.compute().chunk(rain.chunksizes)
        runs = [sorted(_round_trip(one) for _ in range(_RUNS))[_RUNS // 2] for one in (rain, computed)]
    (whole, checks, wall, waits), (stored, own_checks, *_) = runs
    yield Figure("Ensemble", f"{rain.precip.size / 1e6:.0f} million values in {rain.precip.data.npartitions} chunks")
    value = f"{checks / whole:.1%}: {checks:.3f} s of {whole:.2f}"
    yield Figure("Checksums' share of saving and reading an ensemble", value, "under 5%", checks < 0.05 * whole)
    yield Figure("Their share if the ensemble is already computed", f"{own_checks / stored:.1%} of {stored:.2f} s")
    yield Figure("Wall time in fsync, summed over threads", f"{waits:.2f} s, in a run of {wall:.2f}")
