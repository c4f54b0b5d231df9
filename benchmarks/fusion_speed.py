"""The paper's fusion sampler against NumPyro, and how both variants grow with the grid."""

import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.distance import cdist

import dtc
from benchmarks import peers
from benchmarks.targets import ESS_METHOD, Figure, timed
from dtc.fusion.model.sampling import Model, model_of
from dtc.fusion.preparation import prepare, split_options
from dtc.numerics.compiled.counter_rng import new_key
from dtc.numerics.fusion.default_sampler import advance
from dtc.numerics.fusion.paper_cell_updates import Cells, roughness, sweep
from dtc.numerics.fusion.paper_sampler import SWEEPS, Chain
from dtc.numerics.mcmc.diagnostics import diagnose
from tests.reference.northwest import northwest

_PUBLISHED = {"variant": "paper", "variable": "t2m", "prior_scale": 1.0, "range_km": 100.0}
_SCALARS = ("tau2", "tau2_star", "sigma2_v", "sigma2_nugget", "level")
_SEEDS, _SHAPES = 3, ((50, 80), (200, 200), (500, 800))


def _model(grid: object, stations: object, **options: object) -> Model:
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):  # stations off the window
        cases, *_ = prepare(grid, stations, *split_options(None, options))
    return model_of(cases.layout, *cases.arrays(()))


def _sample(model: Model, seed: int) -> np.ndarray:
    """Do all that a fit does: set up, warm up, and draw four chains. The variances are given as their logs."""
    rng, model = np.random.default_rng(seed), model.ready()
    runs = [model.sample(rng).parameters for _ in range(4)]
    return np.array([np.transpose([np.log(run[name]) for name in _SCALARS[:4]] + [run["level"]]) for run in runs])


def _nuts(model: Model, *arguments: object) -> list[dict]:
    case, points = model.case, model.case.stations.points
    arrays = {
        "field": case.field[case.lattice.cells[:-1]].reshape(case.layout.geometry.shape),
        "position": case.stations.positions,
        "residual": case.residual,
        "correlation": np.exp(-cdist(points, points) / _PUBLISHED["range_km"]),
    }
    return peers.run("numpyro_peer.py", arrays, *arguments)


def fusion_sampler() -> Iterator[Figure]:
    grid, stations = northwest()
    small = _model(grid.isel(y=slice(40, 48), x=slice(60, 68)), stations, draws=4000, **_PUBLISHED)
    both = _sample(small, 0), np.array([run["draws"] for run in _nuts(small, 1000, 4000, 4, 0.95)])
    errors = np.sqrt(sum(one.var((0, 1)) / diagnose(one).ess_bulk for one in both))
    gap = (np.abs(both[0].mean((0, 1)) - both[1].mean((0, 1))) / errors).max()
    yield Figure(
        "On 64 cells, the largest difference from NUTS's means", f"{gap:.1f} standard errors", "under 4", gap < 4
    )

    model = _model(grid.isel(y=slice(12, 76), x=slice(28, 92)), stations, **_PUBLISHED)
    runs = [timed(_sample, model, seed) for seed in range(_SEEDS)]
    ours = np.median([diagnose(draws).ess_bulk.min() / seconds for seconds, draws in runs])
    r_hat = max(diagnose(draws).r_hat.max() for _, draws in runs)
    yield Figure(
        f"dtc, with {len(model.case.cell)} stations", f"ESS of {ours:.1f} per second; R-hat {r_hat:.3f} at most"
    )
    yield _minor_mode(model.ready())
    best, found = 0.0, runs[0][1][..., 0]
    for acceptance in (0.8, 0.95):
        chains = _nuts(model, 300, 400, _SEEDS, acceptance)
        draws, seconds = (np.array([run[key] for run in chains]) for key in ("draws", "seconds"))
        # A chain that is trapped in the minor mode looks well mixed by itself, so alone it counts only if it is not.
        arrived = np.flatnonzero(np.abs(draws[..., 0].mean(1) - found.mean()) < 5 * found.std())
        alone = max((diagnose(draws[[chain]]).ess_bulk.min() / seconds[chain] for chain in arrived), default=0.0)
        together = diagnose(draws).ess_bulk.min() / seconds.sum()
        best = max(best, alone, together)
        value = (
            f"ESS of {together:.2f} per second, with R-hat {diagnose(draws).r_hat.max():.2f}; "
            f"{len(arrived)} of {_SEEDS} chains reached the main mode, at best {alone:.2f}; "
            f"{1e6 * seconds[0] / chains[0]['steps']:.0f} us per gradient"
        )
        yield Figure(f"NumPyro, target acceptance rate {acceptance}", value)
    yield Figure("Fusion sampler", f"{ours / best:.0f} times", "at least 30", ours >= 30 * best).against(
        "NumPyro", ESS_METHOD
    )


def _minor_mode(model: Model) -> Figure:
    """Measure how far the minor mode, in which the model has no error, lies below the main one in log density.

    The slope of log tau*^2's log density is integrated between them. The chain lags behind, so the result errs low.
    """
    size, rng, variances, slopes = len(model.case.field), np.random.default_rng(0), np.geomspace(0.5, 12, 24), []
    cells = Cells.of(model.graph, np.zeros(size), np.full(size, -8.8))
    (chain := Chain(model.graph, model.stations, cells, np.array([1.4, 0.5, 10, 2.7]))).step(rng)
    for tau2_star in variances:
        sums = []
        for _ in range(800):
            gammas = np.column_stack([rng.gamma(2 + (size - 1) / 2, size=SWEEPS), np.full(SWEEPS, 1e12)])
            sweep(model.graph, cells, chain.variances, np.array([1, 1e12 * tau2_star]), gammas, new_key(rng))
            sums.append(roughness(model.graph, cells.error, cells.log_variance)[1])
        slopes.append((1 + np.mean(sums[100:]) / 2) / tau2_star - 2 - (size - 1) / 2)
    lead = np.trapezoid(slopes, np.log(variances))
    return Figure("The main mode's lead in log density", f"{lead:.0f}", "over 20", lead > 20)


def _sweeper(model: Model) -> tuple[Callable[[], None], int]:
    """Return a function that advances the chain, and the number of sweeps that it makes."""
    rng = np.random.default_rng(0)
    if model.case.settings.variant == "paper":
        chain = Chain.dispersed(model.graph, model.stations, rng)
        return lambda: chain.step(rng), SWEEPS
    fields, noise = model.dispersed(rng)
    return lambda: advance(model.range_grid, model.priors, fields, model.readings, noise, 20, rng), 20


def _peak_bytes(inputs: tuple[object, object], variant: str) -> int:
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):  # short chains, on purpose
        dtc.fusion.fit(*inputs, variant=variant, variable="t2m", chains=1, draws=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fusion_scaling() -> Iterator[Figure]:
    """`paper` keeps 300 stations. `default` sweeps only the cells that hold one, so it gets one for every 20 cells."""
    for variant in ("paper", "default"):
        costs = []
        for rows, columns in _SHAPES:
            cells = rows * columns
            inputs = dtc.fusion.generate(
                rows=rows, columns=columns, stations=300 if variant == "paper" else cells // 20
            )
            run, count = _sweeper(_model(*inputs, variant=variant, variable="t2m").ready())
            seconds = min(timed(run)[0] for _ in range(10)) / count
            costs.append(
                np.array([seconds, min(_peak_bytes(inputs, variant) for _ in range(1 if costs else 2))]) / cells
            )
            value = f"{1e3 * seconds:.3g} ms per sweep; a fit allocates {costs[-1][1] * cells / 1e6:.0f} MB at its peak"
            yield Figure(f"{variant}, {cells:,} cells", value)
        for name, ratio in zip(("time", "memory"), np.max(costs[1:], axis=0) / costs[0], strict=True):
            label = f"Fusion, {variant}: {name} per cell, up to 400,000 cells"
            yield Figure(label, f"{ratio:.2f}", "under 1.5", ratio < 1.5).against(
                "4,000 cells", "CPU time of a sweep" if name == "time" else "peak allocation"
            )
