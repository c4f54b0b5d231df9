"""Data drawn from the analogue paper's two models, with the state that made them; and Geweke's test of the samplers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from dtc.analogues.preparation import centres
from dtc.numerics.analogues import intensity_sampler
from dtc.numerics.analogues.car_prior import Edges, OffsetPrior
from dtc.numerics.analogues.intensity_sampler import Intensity
from dtc.numerics.analogues.nearest_days import nearest
from dtc.numerics.analogues.occurrence_sampler import Occurrence
from dtc.numerics.analogues.priors import Priors, kernel_basis
from dtc.numerics.gp.matern import pair_distances
from dtc.numerics.mcmc.steps import State
from dtc.numerics.typing import Bools, Floats


class Network(NamedTuple):
    pair_km: Floats
    knot_km: Floats
    covariates: Floats
    offsets: OffsetPrior
    priors: Priors

    @classmethod
    def of(cls, sites: int, days: int, knots: int, loadings: int, analogues: int) -> "Network":
        rng = np.random.default_rng(0)
        points = np.column_stack([400 * rng.random((sites, 2)), np.zeros(sites)])
        covariates = rng.standard_normal((days, loadings)) / np.arange(1, loadings + 1)
        found, distances = nearest(covariates, covariates, max(analogues, 1), np.arange(days), np.arange(days), 0)
        edges = Edges.of(found, distances / distances.mean() if analogues else distances + np.inf)
        pair_km = pair_distances(points)
        priors = Priors((pair_km.min(), pair_km.max()), 60.0, 1.0)
        return cls(
            pair_km,
            cdist(points, centres(points, knots)),
            np.column_stack([np.ones(days), covariates]),
            OffsetPrior(edges),
            priors,
        )

    def draw_shared(self, rng: np.random.Generator) -> State:
        """Draw the parameters that both models have from their priors."""
        sds = np.sqrt(self.priors.variance[1] / rng.gamma(self.priors.variance[0], size=2))
        basis = np.log([sds[0], abs(rng.normal(0, self.priors.width_km))])
        return {
            "basis": basis,
            "offset_sd": sds[1],
            "level": rng.normal(0, self.priors.level_sd),
            "free_bandwidth": rng.logistic(),
        }

    def draw_days(self, state: State, rng: np.random.Generator) -> tuple[State, Floats]:
        """Return the state with offsets and basis weights added, and the basis's part of the mean (day, site)."""
        bandwidth, days = self.offsets.bandwidth(state), self.offsets.days
        root = linalg.cholesky(self.offsets.precision(bandwidth).toarray())
        offsets = state["level"] + state["offset_sd"] * linalg.solve_triangular(root, rng.standard_normal(days))
        weights = np.exp(state["basis"][0]) * rng.standard_normal((days, self.knot_km.shape[1]))
        more = {"offset": offsets, "weight": weights, "analogue_weights": self.offsets.edges.weights(bandwidth)}
        return state | more, weights @ kernel_basis(self.knot_km, np.exp(state["basis"][1])).T

    def fields(self, free: Floats, rng: np.random.Generator) -> Floats:
        root = linalg.cholesky(self.priors.matern(free).among(self.pair_km))
        return rng.standard_normal((self.offsets.days, len(root))) @ root


def occurrence_case(network: Network, rng: np.random.Generator, truth: State | None = None) -> tuple[Occurrence, State]:
    """A tenth of the reports are missing. Without `truth`, the parameters come from their priors."""
    state, smooth = network.draw_days(truth or network.draw_shared(rng) | {"free": rng.logistic(size=3)}, rng)
    residual = (smooth + network.fields(state["free"], rng)).T.astype(np.float32, order="C")
    sides = (np.sign(residual + state["offset"]) * (rng.random(residual.shape) > 0.1)).astype(np.int8)
    state |= {"free": np.append(state["free"], state["basis"]), "residual": residual}
    return Occurrence(sides, network.pair_km, network.knot_km, network.offsets, network.priors), state


def intensity_case(
    network: Network, rng: np.random.Generator, wet: Bools, classes: int, truth: State | None = None
) -> tuple[Intensity, State]:
    if truth is None:
        scale = stats.gamma(intensity_sampler.SCALE_SHAPE, scale=intensity_sampler.SCALE_SCALE)
        scales = scale.ppf(rng.uniform(scale.cdf(intensity_sampler.LEAST_SCALE), 1, classes))
        truth = network.draw_shared(rng) | {"free": np.column_stack([rng.logistic(size=(classes, 4)), np.log(scales)])}
    state, smooth = network.draw_days(truth, rng)
    loadings = rng.normal(0, network.priors.class_sd, (network.covariates.shape[1], classes - 1))
    scores = np.column_stack([network.covariates @ loadings, np.zeros(len(wet))])
    labels = (scores + rng.gumbel(size=scores.shape)).argmax(1)
    dof, scales = (values[labels] for values in intensity_sampler.tails(state["free"]))
    variances = dof * scales / rng.chisquare(dof)
    fields = np.array([network.fields(free, rng) for free in state["free"]])[labels, np.arange(len(wet))]
    residuals = np.sqrt(variances)[:, None] * fields
    amounts = state["offset"][:, None] + smooth + residuals
    sampler = Intensity(
        np.where(wet, amounts, np.nan),
        network.covariates,
        classes,
        network.pair_km,
        network.knot_km,
        network.offsets,
        network.priors,
    )
    rainy = sampler.rainy
    (misfit,), (determinant,) = sampler._misfits(state["free"], labels[rainy][None], (residuals * wet)[rainy])
    state |= {
        "label": labels[rainy],
        "variance": variances[rainy],
        "weight": state["weight"][rainy],
        "loading": loadings,
    }
    return sampler, sampler.start(rng) | state | {
        "misfit": misfit,
        "determinant": determinant,
        "complete": amounts[rainy],
    }


def _shared_statistics(state: State) -> dict[str, float]:
    anomalies = (state["offset"] - state["level"]) / state["offset_sd"]
    return {
        "level": abs(state["level"]),
        "offset sd": np.log(state["offset_sd"]),
        "bandwidth": state["free_bandwidth"],
        "offsets' spread": np.log(anomalies.var()),
        "offsets' mean": abs(anomalies.mean()),
    }


def _occurrence_statistics(sampler: Occurrence, state: State) -> dict[str, float]:
    covariance = sampler._at(state["free"]).covariance
    misfit = (state["residual"] * (covariance.precision @ state["residual"])).mean()
    named = dict(zip(("range", "smoothness", "nugget", "basis sd", "basis width"), state["free"], strict=True))
    agreement = np.tanh(state["offset"]) @ sampler.sides.mean(0)
    return _shared_statistics(state) | named | {"misfit": misfit, "offsets against the data": agreement}


def _intensity_statistics(sampler: Intensity, state: State) -> dict[str, float]:
    own = state["free"][state["label"]].mean(0)
    names = ("range", "smoothness", "nugget", "dof", "scale")
    weights = intensity_sampler.class_weights(sampler.covariates, state["loading"])
    return (
        _shared_statistics(state)
        | dict(zip(names, own, strict=True))
        | {f"size of {name}": size for name, size in zip(names, np.abs(state["free"]).mean(0), strict=True)}
        | {
            "basis sd": state["basis"][0],
            "basis width": state["basis"][1],
            "weights": np.log((state["weight"] ** 2).mean()) - 2 * state["basis"][0],
            "variances": np.log(state["variance"]).mean() - own[4],
            "misfit": (state["misfit"] / state["variance"]).mean(),
            "loadings": (state["loading"] ** 2).mean(),
            "labels": np.log(weights[state["label"], np.arange(weights.shape[1])]).mean(),
            "last class": (state["label"] == sampler.classes - 1).mean(),
        }
    )


def geweke(
    part: str, network: Network, cases: int, sweeps: int, tamper: Callable[[Occurrence | Intensity], None] | None = None
) -> dict[str, float]:
    """z-scores of the drift of statistics of state and data together.

    A case starts as a draw from the joint distribution, which a right sampler leaves as it is. Cases are independent.
    """
    drifts = []
    for case in range(cases):
        rng = np.random.default_rng(case)
        if part == "occurrence":
            (sampler, state), statistics = occurrence_case(network, rng), _occurrence_statistics
        else:
            wet = rng.random((network.offsets.days, len(network.knot_km))) < rng.random((network.offsets.days, 1))
            (sampler, state), statistics = intensity_case(network, rng, wet, 3), _intensity_statistics
        before = statistics(sampler, state)
        if tamper:
            tamper(sampler)
        for _ in range(sweeps):
            sampler.sweep(state, rng)
        drifts.append(np.subtract(list(statistics(sampler, state).values()), list(before.values())))
    return dict(zip(before, np.mean(drifts, 0) / stats.sem(drifts), strict=True))
