"""Sample the paper's two models: each chain of each is one task, which saves its progress as it goes."""

import time
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial.distance import cdist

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
from dtc.numerics.typing import Floats

SECONDS_BETWEEN_CHECKPOINTS = 15.0
PARTS = ("intensity", "occurrence")
_SWEEPS_A_DRAW = {"intensity": 1, "occurrence": 2}  # which is the cheaper, and the slower to mix
_LONE_RANGES_KM = (10.0, 500.0)
_DIMS: dict[str, tuple[str, ...]] = {"class_loading": ("class", "covariate"), "basis_weight": ("time", "knot")}
_DIMS |= dict.fromkeys(("offset", "label", "variance"), ("time",))


def make_sampler(part: str, training: dict[str, Any], offsets: OffsetPrior) -> Occurrence | Intensity:
    """A chain's own, as a sampler keeps factorisations between sweeps."""
    rain, points = training["rain"], training["points"]
    pair_km, knot_km = pair_distances(points), cdist(points, training["knots"])
    apart = pair_km[pair_km > 0]
    ranges = (apart.min(), max(apart.max(), 4 * apart.min())) if len(apart) > 2 else _LONE_RANGES_KM
    priors = Priors(ranges, float(np.quantile(apart, 0.05)) if len(apart) else ranges[0], 1.0, training["class_sd"])
    if part == "occurrence":
        sides = np.select(
            [rain > 0, rain == 0], [truncated_normal.ABOVE, truncated_normal.BELOW], truncated_normal.FREE
        )
        return Occurrence(sides.T.astype(np.int8, order="C"), pair_km, knot_km, offsets, priors)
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
    """Every draw of the parameters, and a few with all that belongs to each day too."""
    (draws, kept), name = lengths, f"{part}-{chain}"
    sampler, rng = make_sampler(part, training, offsets), stream(training["seed"], "analogues", part, "chain", chain)
    saved = checkpoints.load(name, rng) if checkpoints else None
    groups: dict[str, State] = {"trace": {}, "kept": {}} | (
        saved or {"state": sampler.start(rng), "progress": {"step": 0}}
    )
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
    return xr.Dataset(
        {
            prefix + name: (("chain", "draw", *_DIMS.get(name, ("class",)))[: values.ndim], values)
            for name, values in arrays.items()
        }
    )


def _in_turn(draws: xr.Variable) -> xr.Variable:
    """One from each chain in turn, so that a few members already span the chains."""
    return xr.Variable(("kept", *draws.dims[2:]), np.concatenate(draws.values.swapaxes(0, 1)))


def sampling_inputs(training: Training, knots: Floats) -> dict[str, Any]:
    settings = training.settings
    arrays = {
        "rain": training.rain.values,
        "points": training.points,
        "covariates": class_covariates(training.days, len(training.patterns)),
    }
    return arrays | {"knots": knots, "classes": settings.classes, "class_sd": settings.class_sd, "seed": settings.seed}


def fit_paper(training: Training, checkpoints: Checkpoints | None) -> tuple[PaperModel, dict[str, xr.Dataset]]:
    settings, days = training.settings, training.days
    library, analogues = build_library(days.loadings.reshape(len(days.dates), -1), days.dates, settings, fixed=False)
    distances = analogues.distances if settings.prior == "analogue" else np.full_like(analogues.distances, np.inf)
    offsets = task(OffsetPrior, unnamed(Edges.of(analogues.positions, distances)))
    knots = centres(training.points, min(settings.count("knots"), training.rain.shape[1] // 3))
    given, draws = unnamed(sampling_inputs(training, knots)), settings.count("draws")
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
    model = PaperModel(library, training.points, knots, len(training.patterns), settings.prior == "analogue", **kept)
    return model, {"posterior": posterior, "convergence": convergence_table(_identified(posterior, model))}


def _identified(posterior: xr.Dataset, model: PaperModel) -> xr.Dataset:
    """Classes can trade places or stand empty, so they are judged by their means over the rainy days."""
    unused = ("bandwidth",) * (not model.has_analogues) + ("basis_sd", "basis_width_km") * (not len(model.knots))
    unused += ("range_km", "smoothness", "nugget") * (len(model.gauges) < 2)
    return posterior[[name for name, draws in posterior.items() if draws.ndim == 2 and not str(name).endswith(unused)]]
