"""The default model's regressors, and the priors on their coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtc.fusion.data.cases import Case, Places
from dtc.numerics.typing import Floats, Ints

_PASSES = 3  # of smoothing, which reach about two cells
_AROUND = 8  # nearby stations from which a covariate that the grid lacks is estimated


class Term(NamedTuple):
    values: Floats
    prior_sd: float
    prior_mean: float = 0.0


def _spread(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1.0


def _slopes(regressors: Floats, values: Floats) -> Floats:
    """Return ridge-regression slopes, with a penalty worth one observation."""
    ridge = np.diag([_spread(one) ** 2 for one in regressors])
    return np.linalg.solve(regressors @ regressors.T + ridge, regressors @ values)


def _detail(case: Case) -> Floats:
    """Return the field minus its local mean."""
    return case.field - case.lattice.smoothed(case.field, _PASSES)


@dataclass(frozen=True)
class Terms:
    """The regressors of the bias and of the log variance, by cell, centred on the cells that hold stations."""

    bias: dict[str, Term]
    variance: dict[str, Term]

    @classmethod
    def of(cls, case: Case, sites: Ints) -> "Terms":
        lattice, scale, ones = case.lattice, case.scale, np.ones(len(case.field))

        def centred(values: Floats) -> Floats:
            known = values[sites][np.isfinite(values[sites])]
            return np.nan_to_num(values - (known.mean() if len(known) else np.nanmean(np.append(values, 0.0))))

        def clipped(values: Floats) -> Floats:
            """Keep a regressor near its range at the stations, so that the log variance is not extrapolated far."""
            margin = 0.25 * np.ptp(values[sites])
            return centred(np.clip(values, values[sites].min() - margin, values[sites].max() + margin))

        bias = {"level": Term(ones, 3 * scale, float(np.median(case.residual)))}
        covariates = {name: centred(values[lattice.positions]) for name, values in case.layout.covariates.items()}
        given = np.reshape(list(covariates.values()), (-1, len(ones)))
        for name, values in (("field", case.field), ("detail", _detail(case))):
            own = centred(values)
            # Remove what the covariates explain. Temperature and orography are so collinear that MCMC mixes slowly.
            rest = own - _slopes(given[:, sites], own[sites]) @ given
            bias[name] = Term(rest, min(0.5, scale / _spread(own)))
        bias |= {f"covariate_{name}": Term(own, scale / _spread(own)) for name, own in covariates.items()}

        squares = (lattice.differences(case.field) ** 2).sum(1) / np.maximum(lattice.degree, 1)
        roughness = np.log(np.sqrt(lattice.smoothed(squares, _PASSES)) + 0.1 * (case.roughness or 1.0))
        variance = {"level": Term(ones, 1.5, np.log(scale**2 / 2)), "roughness": Term(clipped(roughness), 0.6)}
        if case.transform != "none":
            own = clipped(case.field)
            variance["field"] = Term(own, 0.4 / _spread(own))
        return cls(bias, variance)


def stacked(terms: dict[str, Term], cells: Ints) -> Floats:
    return np.array([term.values[cells] for term in terms.values()])


def departures(case: Case, places: Places) -> dict[str, Floats]:
    """Return how each place differs from its cell, in the field and in each covariate; NaN where unknown."""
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
    """Return the field's change from the cell's centre to the point, on a plane fitted to the neighbouring cells."""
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
    """Estimate a covariate that the grid lacks: the nearby stations' mean, plus a regression on the field.

    Without the regression, a mountain that the field resolves would be mistaken for model error.
    """
    known, detail = np.isfinite(values), _detail(case)

    def predictors(at: Ints) -> Floats:
        apart = case.field[at] - _around(case, np.where(known, case.field[case.cell], np.nan), at)
        return np.array([apart, detail[at], case.field[at]])

    own, left = predictors(case.cell), values - _around(case, values, case.cell)
    if (usable := np.isfinite(left)).sum() < 2:
        return np.full(len(cells), np.nan)
    centre = own[:, usable].mean(1, keepdims=True)
    left = left[usable]
    slopes = _slopes(own[:, usable] - centre, left)
    return _around(case, values, cells) + left.mean() + (slopes[:, None] * (predictors(cells) - centre)).sum(0)


def _around(case: Case, values: Floats, cells: Ints) -> Floats:
    """Return an inverse-distance mean of stations in other cells, so that a station's own cell is not special."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(cells), np.nan)
    ranks = range(1, min(_AROUND + min(np.bincount(case.cell[known]).max(), 50), len(known)) + 1)
    km, nearest = KDTree(case.stations.points[known]).query(case.centres(cells), ranks)
    elsewhere = case.cell[known][nearest] != cells[:, None]
    weights = elsewhere * (elsewhere.cumsum(1) <= _AROUND) / (km + case.layout.geometry.spacing_km) ** 2
    return (weights * values[known][nearest]).sum(1) / np.where(elsewhere.any(1), weights.sum(1), np.nan)
