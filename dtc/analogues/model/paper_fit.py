"""MCMC for the paper's occurrence and intensity models. Each chain is one task, and saves checkpoints."""

import time
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial.distance import cdist

from dtc.analogues.model.interface import sides_of
from dtc.analogues.model.paper_model import PaperModel, class_covariates, to_latent
from dtc.analogues.preparation import Training, build_library, centres
from dtc.analogues.settings import KEPT_DRAWS
from dtc.cluster.chains import convergence_table
from dtc.cluster.seeds import stream
from dtc.cluster.tasks import compute, task, unnamed
from dtc.io.results.checkpoints import Checkpoints
from dtc.numerics.analogues import truncated_normal
from dtc.numerics.analogues.car_prior import Edges, OffsetPrior
from dtc.numerics.analogues.intensity_sampler import Intensity
from dtc.numerics.analogues.occurrence_sampler import Occurrence
from dtc.numerics.analogues.priors import Priors
from dtc.numerics.gp.matern import pair_distances
from dtc.numerics.mcmc.steps import State

SECONDS_BETWEEN_CHECKPOINTS = 15.0
PARTS = ("intensity", "occurrence")
_SWEEPS_A_DRAW = {"intensity": 1, "occurrence": 2}  # occurrence is cheaper, and mixes more slowly
_LONE_RANGES_KM = (10.0, 500.0)
_DIMS: dict[str, tuple[str, ...]] = {"class_loading": ("class", "covariate"), "basis_weight": ("time", "knot")}
_DIMS |= dict.fromkeys(("offset", "label", "variance"), ("time",))


def make_sampler(part: str, training: dict[str, Any], offsets: OffsetPrior) -> Occurrence | Intensity:
    """Make a new sampler. Chains cannot share one, as it keeps factorisations between sweeps."""
    rain, points = training["rain"], training["points"]
    pair_km, knot_km = pair_distances(points), cdist(points, training["knots"])
    apart = pair_km[pair_km > 0]
    ranges = (apart.min(), max(apart.max(), 4 * apart.min())) if len(apart) > 2 else _LONE_RANGES_KM
    priors = Priors(ranges, float(np.quantile(apart, 0.05)) if len(apart) else ranges[0], 1.0, training["class_sd"])
    if part == "occurrence":
        return Occurrence(sides_of(rain.T, truncated_normal.ABOVE), pair_km, knot_km, offsets, priors)
    amounts = to_latent(rain.astype(float))
    priors = priors._replace(unit=max(float(np.nanstd(amounts)) / 2, 0.1))
    return Intensity(amounts, training["covariates"], training["classes"], pair_km, knot_km, offsets, priors)


def run_chain(
    part: str,
    chain: int,
    training: dict[str, Any],
    offsets: OffsetPrior,
    lengths: tuple[int, int],
    checkpoints: Checkpoints | None,
) -> tuple[State, State]:
    """Run one chain. Return every draw of the parameters, and a few draws that include the daily latent values."""
    (draws, kept), name = lengths, f"{part}-{chain}"
    sampler, rng = make_sampler(part, training, offsets), stream(training["seed"], "analogues", part, "chain", chain)
    saved = checkpoints.load(name, rng) if checkpoints else None
    saved = saved or {"state": sampler.start(rng), "progress": {"step": 0}}
    groups: dict[str, State] = {"trace": {}, "kept": {}} | saved
    state, warm_up, last_saved = groups["state"], draws // 2, time.monotonic()
    slots = {draws - 1 - (kept - 1 - slot) * (draws // kept): slot for slot in range(kept)}
    for step in range(groups["progress"]["step"], warm_up + draws):
        for _ in range(_SWEEPS_A_DRAW[part]):
            sampler.sweep(state, rng, (step + 1) ** -0.6 if step < warm_up else 0.0)
        if (draw := step - warm_up) >= 0:
            _record(groups["trace"], draw, draws, sampler.parameters(state))
        if draw in slots:
            _record(groups["kept"], slots[draw], kept, sampler.parameters(state) | sampler.days(state, rng))
        if checkpoints and (draw == draws - 1 or time.monotonic() - last_saved > SECONDS_BETWEEN_CHECKPOINTS):
            checkpoints.save(name, groups | {"progress": {"step": step + 1}}, rng)
            last_saved = time.monotonic()
    return groups["trace"], groups["kept"]


def _record(arrays: State, index: int, length: int, values: State) -> None:
    for name, value in values.items():
        if name not in arrays:
            arrays[name] = np.zeros((length, *np.shape(value)), np.int8 if name == "label" else np.float32)
        arrays[name][index] = value


def _stacked(chains: list[State], prefix: str = "") -> xr.Dataset:
    arrays = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    dims = {name: ("chain", "draw", *_DIMS.get(name, ("class",))) for name in arrays}
    return xr.Dataset({prefix + name: (dims[name][: values.ndim], values) for name, values in arrays.items()})


def _in_turn(draws: xr.Variable) -> xr.Variable:
    """Interleave the chains' draws, so that even a small ensemble uses every chain."""
    return xr.Variable(("kept", *draws.dims[2:]), np.concatenate(draws.values.swapaxes(0, 1)))


def fit_paper(training: Training, checkpoints: Checkpoints | None) -> tuple[PaperModel, dict[str, xr.Dataset]]:
    settings, days = training.settings, training.days
    library, analogues = build_library(days.loadings.reshape(len(days.dates), -1), days.dates, settings, fixed=False)
    distances = analogues.distances if settings.prior == "analogue" else np.full_like(analogues.distances, np.inf)
    offsets = task(OffsetPrior, unnamed(Edges.of(analogues.positions, distances)))
    knots = centres(training.points, min(settings.count("knots"), training.rain.shape[1] // 3))
    covariates = class_covariates(days, len(training.bases))
    arrays = {"rain": training.rain.values, "points": training.points, "covariates": covariates, "knots": knots}
    given, draws = unnamed(settings.as_dict() | arrays), settings.count("draws")
    lengths = (draws, min(-(-KEPT_DRAWS // settings.chains), draws))
    chains: list[Delayed] = [
        task(run_chain, part, chain, given, offsets, lengths, checkpoints and checkpoints.of_chain(f"{part}-{chain}"))
        for part in PARTS
        for chain in range(settings.chains)
    ]
    found = compute(chains, "Sampling chains")

    posterior, kept = xr.Dataset(coords={"chain": np.arange(settings.chains), "draw": np.arange(draws)}), {}
    for index, part in enumerate(PARTS):
        traces, wholes = map(list, zip(*found[index * settings.chains :][: settings.chains], strict=True))
        posterior = posterior.merge(_stacked(traces, f"{part}_"))
        kept[part] = {str(name): _in_turn(values.variable) for name, values in _stacked(wholes).data_vars.items()}
    model = PaperModel(library, training.points, knots, len(training.bases), settings.prior == "analogue", **kept)
    return model, {"posterior": posterior, "convergence": convergence_table(_identified(posterior, model))}


def _identified(posterior: xr.Dataset, model: PaperModel) -> xr.Dataset:
    """Select the parameters on which convergence is judged.

    Classes can switch labels or be empty, so their parameters are judged by their means over the rainy days.
    """
    unused: tuple[str, ...] = () if model.has_analogues else ("bandwidth",)
    unused += () if len(model.knots) else ("basis_sd", "basis_width_km")
    unused += () if len(model.gauges) > 1 else ("range_km", "smoothness", "nugget")
    return posterior[[name for name, draws in posterior.items() if draws.ndim == 2 and not str(name).endswith(unused)]]
