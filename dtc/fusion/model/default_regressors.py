"""The default model's regressors, and the priors on their coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtc.fusion.data.cases import Case, Places
from dtc.numerics.typing import Floats, Ints

_PASSES = 3  # of smoothing, which reach about two cells
_AROUND = 8  # the stations that stand in for a covariate that the grid lacks


class Term(NamedTuple):
    values: Floats
    prior_sd: float
    prior_mean: float = 0.0


def _spread(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1.0


def _slopes(regressors: Floats, values: Floats) -> Floats:
    """By least squares, with a ridge worth one value."""
    ridge = np.diag([_spread(one) ** 2 for one in regressors])
    return np.linalg.solve(regressors @ regressors.T + ridge, regressors @ values)


def _detail(case: Case) -> Floats:
    return case.field - case.lattice.smoothed(case.field, _PASSES)


@dataclass(frozen=True)
class Terms:
    """By cell, and centred on the cells that hold stations."""

    bias: dict[str, Term]
    variance: dict[str, Term]

    @classmethod
    def of(cls, case: Case, sites: Ints) -> "Terms":
        lattice, scale, ones = case.lattice, case.scale, np.ones(len(case.field))

        def centred(values: Floats) -> Floats:
            known = values[sites][np.isfinite(values[sites])]
            return np.nan_to_num(values - (known.mean() if len(known) else np.nanmean(np.append(values, 0.0))))

        def held(values: Floats) -> Floats:
            """A log variance must not be extrapolated far."""
            margin = 0.25 * np.ptp(values[sites])
            return centred(np.clip(values, values[sites].min() - margin, values[sites].max() + margin))

        bias = {"level": Term(ones, 3 * scale, float(np.median(case.residual)))}
        covariates = {name: centred(values[lattice.positions]) for name, values in case.layout.covariates.items()}
        given = np.reshape(list(covariates.values()), (-1, len(ones)))
        for name, values in (("field", case.field), ("detail", _detail(case))):
            own = centred(values)
            # Less what the covariates explain: temperature follows orography so closely that both would mix slowly.
            rest = own - _slopes(given[:, sites], own[sites]) @ given
            bias[name] = Term(rest, min(0.5, scale / _spread(own)))
        bias |= {f"covariate_{name}": Term(own, scale / _spread(own)) for name, own in covariates.items()}

        squares = (lattice.differences(case.field) ** 2).sum(1) / np.maximum(lattice.degree, 1)
        roughness = np.log(np.sqrt(lattice.smoothed(squares, _PASSES)) + 0.1 * (case.roughness or 1.0))
        variance = {"level": Term(ones, 1.5, np.log(scale**2 / 2)), "roughness": Term(held(roughness), 0.6)}
        if case.transform != "none":
            variance["field"] = Term(own := held(case.field), 0.4 / _spread(own))
        return cls(bias, variance)


def stacked(terms: dict[str, Term], cells: Ints) -> Floats:
    return np.array([term.values[cells] for term in terms.values()])


def departures(case: Case, places: Places) -> dict[str, Floats]:
    """What sets each place apart from its cell; NaN where that is not known."""
    cells = case.lattice.cells[places.positions]
    found = {"gradient": _rise_within_cell(case, cells, places.points)}
    for name, at_stations in case.stations.covariates.items():
        own = places.covariates.get(name, np.full(len(cells), np.nan))
        if name in case.layout.covariates:
            found[f"covariate_{name}"] = own - case.layout.covariates[name][places.positions]
        else:
            found[f"covariate_{name}"] = own - _estimated(case, at_stations, cells)
    return found


def departure_terms(case: Case) -> dict[str, Term]:
    known = {name: np.nan_to_num(values) for name, values in departures(case, case.stations).items()}
    terms = {name: Term(values, case.scale / _spread(values)) for name, values in known.items()}
    return terms | {"gradient": Term(known["gradient"], 0.7)}


def _rise_within_cell(case: Case, cells: Ints, points: Floats) -> Floats:
    """From the cell's centre to the point, on the plane that best fits the cell's neighbours."""
    geometry, lattice = case.layout.geometry, case.lattice
    offsets = points - case.centres(cells)
    rise, away = np.zeros(len(cells)), np.flatnonzero(np.abs(offsets).max(1) > 1e-4 * geometry.spacing_km)
    cells = cells[away]
    steps = geometry.steps(lattice.positions[cells]) * (lattice.neighbours[cells] < len(case.field))[..., None]
    normal = steps.swapaxes(1, 2) @ steps
    normal += (0.01 * np.trace(normal, axis1=1, axis2=2) + 1e-12)[:, None, None] * np.eye(3)
    slopes = np.linalg.solve(normal, steps.swapaxes(1, 2) @ lattice.differences(case.field)[cells][..., None])
    rise[away] = (offsets[away] * slopes[..., 0]).sum(1)
    return rise


def _estimated(case: Case, values: Floats, cells: Ints) -> Floats:
    """A covariate that the grid lacks, in these cells: that of the stations around, and what the field adds.

    Without the second part, a mountain that the field resolves would pass for the model's error.
    """
    known, detail = np.isfinite(values), _detail(case)

    def clues(at: Ints) -> Floats:
        apart = case.field[at] - _around(case, np.where(known, case.field[case.cell], np.nan), at)
        return np.array([apart, detail[at], case.field[at]])

    own, left = clues(case.cell), values - _around(case, values, case.cell)
    if (usable := np.isfinite(left)).sum() < 2:
        return np.full(len(cells), np.nan)
    centre = own[:, usable].mean(1, keepdims=True)
    left = left[usable]
    slopes = _slopes(own[:, usable] - centre, left)
    return _around(case, values, cells) + left.mean() + (slopes[:, None] * (clues(cells) - centre)).sum(0)


def _around(case: Case, values: Floats, cells: Ints) -> Floats:
    """The mean of the nearest stations in other cells, so that a fitted place is treated as any other."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(cells), np.nan)
    ranks = range(1, min(_AROUND + min(np.bincount(case.cell[known]).max(), 50), len(known)) + 1)
    km, nearest = KDTree(case.stations.points[known]).query(case.centres(cells), ranks)
    elsewhere = case.cell[known][nearest] != cells[:, None]
    weights = elsewhere * (elsewhere.cumsum(1) <= _AROUND) / (km + case.layout.geometry.spacing_km) ** 2
    return (weights * values[known][nearest]).sum(1) / np.where(elsewhere.any(1), weights.sum(1), np.nan)
