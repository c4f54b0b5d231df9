"""The analogue samplers at the paper's size, and the memory of a large projection."""

import copy
import itertools
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import xarray as xr

import dtc
from benchmarks.appendix import AppendixIntensity, AppendixOccurrence
from benchmarks.targets import ESS_METHOD, Figure, peak_gigabytes, timed
from dtc.cluster.threads import serial_blas
from dtc.numerics.analogues.intensity_sampler import Intensity
from dtc.numerics.analogues.occurrence_sampler import Occurrence
from dtc.numerics.mcmc.diagnostics import diagnose
from dtc.numerics.mcmc.steps import State
from tests.reference.analogues_geweke import Network, intensity_case, occurrence_case

SITES, DAYS, CLASSES = 174, 1365, 5
# However stuck a chain is, its ESS is estimated at 2 or more, so a short run would flatter the slower scheme.
_WARM_UP, _SWEEPS, _SCHEMES = 250, 3000, ("appendix", "dtc")


def paper_sized() -> tuple[Network, dict[str, tuple[Occurrence | Intensity, State]]]:
    """Generate rain at about 40% of the gauges, in patches some 150 km across, and classes from drizzle to storms."""
    network, rng = Network.of(SITES, DAYS, knots=9, loadings=20, analogues=25), np.random.default_rng(1)
    truth = {"basis": np.log([0.5, 60.0]), "offset_sd": 1.0, "level": -0.35, "free_bandwidth": 0.0}
    occurrence = occurrence_case(network, rng, truth | {"free": np.array([-0.9, -0.5, -2.5])})
    free = np.column_stack(
        [np.linspace(*ends, CLASSES) for ends in ((-2.3, -0.6), (-1.2, 0.3), (-1.3, -2.8), (-2.5, -0.6), (0.7, 4.8))]
    )
    truth |= {"basis": np.log([2.0, 60.0]), "offset_sd": 2.0, "level": 4.0, "free": free}
    return network, {
        "occurrence": occurrence,
        "intensity": intensity_case(network, rng, occurrence[0].sides.T > 0, CLASSES, truth),
    }


def _least_seconds(function: Callable[[], object], repeats: int) -> float:
    return min(timed(lambda: [function() for _ in range(repeats)])[0] for _ in range(5)) / repeats


def analogue_sweep() -> Iterator[Figure]:
    rng, square, wide = np.random.default_rng(0), np.ones((SITES, SITES)), np.ones((SITES, DAYS))
    cases, out = paper_sized()[1].values(), np.empty_like(wide)

    def sweep() -> None:
        for sampler, state in cases:
            sampler.sweep(state, rng)

    compiling = timed(sweep)[0]
    both, product = _least_seconds(sweep, 10), _least_seconds(lambda: np.matmul(square, wide, out=out), 200)
    yield Figure("The first sweep, with compilation or loading", f"{compiling:.1f} s")
    value = f"{1e3 * both:.0f} ms, {both / product:.0f} times a product of {1e3 * product:.2f} ms"
    yield Figure("One sweep of both analogue models", value, "at most 40", both <= 40 * product).against(
        "a matrix product of its size", "CPU time"
    )


def _effective_draws(part: str, scheme: str) -> tuple[float, float, int]:
    """Return the smallest and the median ESS per CPU-second, and the sweeps. The chain starts at the true state."""
    (network, cases), rng = paper_sized(), np.random.default_rng(2)
    sampler, state = cases[part][0], copy.deepcopy(cases[part][1])
    if isinstance(sampler, Occurrence):
        plain = AppendixOccurrence(network, state, rng, sampler.sides)
    else:
        plain = AppendixIntensity(network, state, rng, sampler.wet, sampler.rainy)
    draws, start = [], np.inf
    with serial_blas():
        for step in range(_WARM_UP + _SWEEPS):
            plain.adaptation = (step + 1) ** -0.6 * (step < _WARM_UP)
            plain.sweep() if scheme == "appendix" else sampler.sweep(state, rng, plain.adaptation)
            if step >= _WARM_UP:
                start = min(start, time.process_time())
                draws.append([value for value in sampler.parameters(state).values() if np.ndim(value) == 0])

    sizes = diagnose(np.array(draws)[None]).ess_bulk / (time.process_time() - start)
    return float(sizes.min()), float(np.median(sizes)), len(draws)


def analogue_samplers() -> Iterator[Figure]:
    runs = list(itertools.product(("intensity", "occurrence"), _SCHEMES))
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        found = dict(zip(runs, pool.starmap(_effective_draws, runs, 1), strict=True))
    for (part, scheme), (least, median, sweeps) in found.items():
        yield Figure(
            f"{part}, {scheme}", f"smallest ESS {least:.3g} per second, median {median:.3g}, from {sweeps:,} sweeps"
        )
    for part in ("occurrence", "intensity"):
        least, median = np.divide(found[part, "dtc"], found[part, "appendix"])[:2]
        yield Figure(
            f"Analogue sampler, {part}",
            f"{least:.0f} times in the smallest ESS, {median:.0f} in the median",
            "at least 10",
            least >= 10,
        ).against("the paper's appendix in NumPy", ESS_METHOD)


def _ensemble(run: xr.Dataset, first: int, years: int, runs: int) -> xr.Dataset:
    """Repeat a run from other starting days, in chunks of 576 days of one member, as CESM-LENS is stored."""
    days = xr.date_range(f"{first}-01-01 12:00", periods=365 * years, calendar="noleap")
    steps = da.from_array(np.arange(len(days)) + 365 * np.arange(runs)[:, None], (1, 576))

    def repeated(maps: np.ndarray) -> da.Array:
        return steps.map_blocks(
            lambda at: maps[at % len(maps)], new_axis=(2, 3), chunks=(*steps.chunks, *maps.shape[1:]), dtype=maps.dtype
        )

    variables = {name: (("member_id", *one.dims), repeated(one.values), one.attrs) for name, one in run.items()}
    return xr.Dataset(variables, {"member_id": np.arange(1, runs + 1), "time": days, "lat": run.lat, "lon": run.lon})


def projection_memory() -> Iterator[Figure]:
    region = dtc.analogues.generate(gauges=SITES, years=8, months="1-12")
    fit = dtc.analogues.fit(region.gauges, region.reanalysis)
    with tempfile.TemporaryDirectory() as folder:
        past, future, out = (Path(folder, f"{name}.zarr") for name in ("past", "future", "out"))
        _ensemble(region.historical, 1991, 8, 40).to_zarr(past, zarr_format=2)
        _ensemble(region.future, 2006, 95, 40).to_zarr(future, zarr_format=2)
        with dtc.connect(workers=2):
            start = time.perf_counter()
            result = dtc.analogues.simulate(fit, future, historical=past, basins=region.basins, members=4)
            dtc.save(result, out)
            seconds, peak = time.perf_counter() - start, max(distributed.get_client().run(peak_gigabytes).values())
        days = int(dtc.open_result(out)["basin_volume"][:, 0, :, 0].count())
    value = f"{peak:.2f} GB in the larger of two workers, {seconds:.0f} s"
    yield Figure(
        f"95 years of 40 runs ({days:,} days), 4 members each", value, "under 2 GB", peak < 2 and days == 95 * 365 * 40
    )
