"""Rain from the default variant: one censored latent field gives both occurrence and amount."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtr

from dtc.analogues.data.circulation import Days, Library
from dtc.analogues.model.default_dependence import Dependence, fit_dependence
from dtc.analogues.model.default_kriging import Climates, Interpolation
from dtc.analogues.model.default_margins import Design, FirstStage, Margins
from dtc.analogues.model.default_margins_fit import fit_margins
from dtc.analogues.model.interface import Member, Weather, sides_of
from dtc.analogues.preparation import Training
from dtc.cluster.tasks import compute, task, unnamed
from dtc.io.results.groups import from_group, to_group
from dtc.numerics.analogues import truncated_normal
from dtc.numerics.analogues.t_copula import to_logistic, to_student
from dtc.numerics.analogues.wet_site_likelihood import Correlation
from dtc.numerics.compiled.counter_rng import new_key
from dtc.numerics.gp.matern import Matern, pair_distances
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from dtc.numerics.typing import Floats, Ints

_FORGOTTEN = 0.02  # the weight at which an earlier day's noise is dropped
_ROUNDS_GIVEN_GAUGES = 20


@dataclass(frozen=True)
class DefaultModel:
    design: Design
    outlook: FirstStage
    library: Library
    margins: Margins
    dependence: Dependence
    climates: Climates

    def to_groups(self) -> dict[str, xr.Dataset]:
        return {part.name: to_group(getattr(self, part.name)) for part in fields(self)}

    @classmethod
    def from_fit(cls, fit: xr.DataTree) -> "DefaultModel":
        kinds: dict[str, Any] = {part.name: part.type for part in fields(cls)}
        return cls(**{name: from_group(kind, fit[name]) for name, kind in kinds.items()})

    def points(self, days: Days) -> Floats:
        return self.outlook.points(self.design.terms(days), days)

    def weather(self, days: Days) -> Weather:
        terms = self.design.terms(days)
        analogues = self.library.search(self.outlook.points(terms, days), days.dates, fixed=True)
        return Weather(days, analogues, self.outlook.covariates(terms, analogues))

    def at(self, ordering: Ordering) -> "DefaultSimulator":
        local = [VecchiaFactor.of(ordering, Matern(*own)) for own in self.dependence.matern]
        loadings = self.dependence.loadings(ordering.points).astype(np.float32)
        return DefaultSimulator(self, ordering.points, Interpolation.of(self.climates, ordering), local, loadings)


def fit_default(training: Training) -> tuple[DefaultModel, dict[str, xr.Dataset]]:
    fitted = fit_margins(training)
    given = (fitted.final.noise, training.rain.values > 0, fitted.covariates, training.days.numbers, training.points)
    tasks = [
        task(fit_dependence, *map(unnamed, (*given, training.settings))),
        task(Climates.of, unnamed(fitted), training.points),
    ]
    dependence, climates = compute(tasks, "Fitting dependence")
    model = DefaultModel(fitted.design, fitted.outlook, fitted.library, fitted.margins, dependence, climates)
    return model, {"posterior": fitted.posterior}


@dataclass(frozen=True)
class DefaultSimulator:
    model: DefaultModel
    points: Floats
    interpolation: Interpolation
    local: list[VecchiaFactor]  # for each class
    loadings: Floats  # (place, factor)

    def rain(self, weather: Weather, member: Member) -> Floats:
        margins, dependence, numbers = self.model.margins, self.model.dependence, weather.days.numbers
        draw, places = member.draw(len(margins.power)), len(self.points)
        climate_noise = member._replace(run="").normals("climate", places, np.arange(2))
        local = self.interpolation.local(margins, draw, *margins.on(weather.covariates, draw), climate_noise)
        field = self._persistent(member, "field", places, numbers)
        factors = self._persistent(member, "factors", self.loadings.shape[1], numbers)
        chi_squared = chdtri(dependence.dof, ndtr(member.normals("scale", 1, numbers)[0].astype(float)))
        scale = np.sqrt(dependence.dof / chi_squared).astype(np.float32)
        classes, seen = dependence.classes(weather.covariates), weather.observed
        if seen is not None:
            sides = sides_of(seen, truncated_normal.KNOWN)
            edges, rng = to_student(np.nan_to_num(local.noise(seen)), dependence.dof), member.rng("gauges", numbers[0])
        for label in np.unique(classes):
            own, loadings = np.flatnonzero(classes == label), self.loadings * np.float32(dependence.strength[label])
            noise, shared, known = field.take(own, 1), factors[:, own], 0
            if seen is not None:
                known = len(seen)
                given = sides[:, own].astype(np.int8, order="C"), edges[:, own].astype(np.float32, order="C")
                noise[:known], shared, scale[own] = self._given_gauges(label, loadings[:known], *given, rng)
            noise = self.local[label].colour(noise, known) + loadings @ shared
            field[:, own] = noise * (scale[own] / np.sqrt(1 + (loadings**2).sum(1, keepdims=True)))
        return local.rain(to_logistic(field, dependence.dof))

    def _persistent(self, member: Member, purpose: str, rows: int, numbers: Ints) -> Floats:
        """Return AR(1) noise as a truncated moving average, so that any block of days can be simulated alone."""
        persistence = self.model.dependence.persistence
        memory = math.floor(math.log(_FORGOTTEN) / math.log(persistence)) if persistence > _FORGOTTEN else 0
        weights = persistence ** np.arange(memory + 1.0)
        weights = (weights / np.linalg.norm(weights)).astype(np.float32)
        needed = np.unique(numbers[:, None] - np.arange(memory + 1))
        noise = member.normals(purpose, rows, needed)
        total = weights[0] * noise[:, memory:]
        for lag in range(1, memory + 1):
            total += weights[lag] * noise[:, memory - lag : -lag]
        return total.take(np.searchsorted(needed, numbers) - memory, 1)

    def _given_gauges(
        self, label: int, loadings: Floats, sides: Ints, edges: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Gibbs-sample the Matern field at the gauges, the factors and each day's scale, given the gauges' rain."""
        dependence, (gauges, days) = self.model.dependence, sides.shape
        matern = Matern(*dependence.matern[label]).among(pair_distances(self.points[:gauges]))
        exact = Correlation.of(matern + loadings.astype(float) @ loadings.T).precision
        precision, edges = exact.astype(np.float32), edges * np.sqrt(1 + (loadings**2).sum(1, keepdims=True))
        values, scale = truncated_normal.inside(sides, edges), np.ones(days, np.float32)
        for _ in range(_ROUNDS_GIVEN_GAUGES):
            for _ in range(3):
                truncated_normal.sweep(values, precision, sides, edges, scale, new_key(rng))
            squares = np.maximum((values * (precision @ values)).sum(0), 0)
            chi_squared = rng.chisquare(dependence.dof + gauges, days)
            scale = np.sqrt((dependence.dof + squares) / chi_squared).astype(np.float32)
        values, gain = values / scale, loadings.T @ exact
        root = np.linalg.cholesky(np.eye(len(gain)) * (1 + 1e-6) - gain @ loadings)
        factors = (gain @ values + root @ rng.standard_normal((len(gain), days))).astype(np.float32)
        return values - loadings @ factors, factors, scale
