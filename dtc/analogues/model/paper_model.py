"""Rain from the paper's model: a probit field gives occurrence, and the softplus of a Student-t field the amount."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.special import chdtri, ndtr

from dtc.analogues.data.circulation import Days, Library
from dtc.analogues.model.interface import Member, Weather, sides_of
from dtc.analogues.settings import TRACE_MM
from dtc.io.results.groups import from_group, to_group
from dtc.numerics.analogues import truncated_normal
from dtc.numerics.analogues.car_prior import RIDGE, Edges
from dtc.numerics.analogues.intensity_sampler import choose, class_weights
from dtc.numerics.analogues.priors import kernel_basis
from dtc.numerics.analogues.wet_site_likelihood import Correlation
from dtc.numerics.compiled.counter_rng import new_key
from dtc.numerics.gp.matern import Matern, pair_distances
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from dtc.numerics.mcmc.steps import State
from dtc.numerics.typing import Floats, Ints

_SWEEPS_GIVEN_GAUGES = 80


def to_latent(rain: Floats) -> Floats:
    """Return the inverse softplus of the rain, and NaN where there was none."""
    wet = np.where(rain > 0, rain, np.nan)
    return wet + np.log(-np.expm1(-wet))


def class_covariates(days: Days, fields: int) -> Floats:
    """Return a constant and the day's own loadings, scaled to a total variance near one."""
    return np.column_stack([np.ones(len(days.dates)), days.loadings[:, days.today] / np.sqrt(fields)])


@dataclass(frozen=True)
class PaperModel:
    library: Library
    gauges: Floats  # Cartesian, as are the knots
    knots: Floats
    fields: int
    has_analogues: bool
    occurrence: dict[str, xr.Variable]  # the kept draws
    intensity: dict[str, xr.Variable]

    def to_groups(self) -> dict[str, xr.Dataset]:
        groups = {"occurrence": xr.Dataset(self.occurrence), "intensity": xr.Dataset(self.intensity)}
        if len(self.knots):
            groups["basis"] = xr.Dataset({"knot_km": (("knot", "xyz"), self.knots)})
        else:  # NetCDF would take an empty dimension for an unlimited one
            groups = {name: group.drop_dims("knot") for name, group in groups.items()}
        return groups | {"library": to_group(self.library)}

    @classmethod
    def from_fit(cls, fit: xr.DataTree, gauges: Floats, fields: int, has_analogues: bool) -> "PaperModel":
        knots = fit["basis"].to_dataset().knot_km.values if "basis" in fit else np.empty((0, 3))
        parts = [
            {str(name): one.variable for name, one in fit[part].data_vars.items()}
            for part in ("occurrence", "intensity")
        ]
        return cls(from_group(Library, fit["library"]), gauges, knots, fields, has_analogues, *parts)

    def points(self, days: Days) -> Floats:
        return days.loadings.reshape(len(days.dates), -1)

    def weather(self, days: Days) -> Weather:
        analogues = self.library.search(self.points(days), days.dates, fixed=False)
        return Weather(days, analogues, Edges.of(*analogues))

    def at(self, ordering: Ordering) -> "PaperSimulator":
        return PaperSimulator(self, ordering, cdist(ordering.points, self.knots))


@dataclass(frozen=True)
class PaperSimulator:
    model: PaperModel
    ordering: Ordering
    knot_km: Floats

    def rain(self, weather: Weather, member: Member) -> Floats:
        occurrence, intensity = (
            {name: values.values[member.draw(len(values))].astype(float) for name, values in part.items()}
            for part in (self.model.occurrence, self.model.intensity)
        )
        wet, latent = self._occurrence(occurrence, weather, member), self._intensity(intensity, weather, member)
        return np.where(wet > 0, np.maximum(np.logaddexp(0, latent), TRACE_MM), 0).astype(np.float32)

    def _mean(self, part: str, draw: State, weather: Weather, member: Member) -> Floats:
        knots = len(self.model.knots)
        if weather.fitted is not None:
            offsets = draw["offset"][weather.fitted]
            weights = draw["basis_weight"][weather.fitted].T if knots else np.empty((0, len(offsets)))
        else:
            noise = member.normals(f"{part} mean", knots + 1, weather.days.numbers)
            offsets, weights = draw["offset_sd"] * noise[0], draw["basis_sd"] * noise[1:]
            if self.model.has_analogues:
                analogue_weights = weather.covariates.matrix(draw["bandwidth"], len(draw["offset"]))
                borrowed = analogue_weights @ (draw["offset"] - draw["level"])
                offsets = borrowed / (1 + RIDGE) + offsets / np.sqrt(1 + RIDGE)
            offsets = offsets + draw["level"]
        return (offsets + kernel_basis(self.knot_km, draw["basis_width_km"]) @ weights).astype(np.float32)

    def _field(self, matern: Matern, noise: Floats, given: tuple[Ints, Floats] | None, rng: Generator) -> Floats:
        """Draw a field of unit variance. `given` holds its constraints at the gauges, as sides and edges."""
        if given is None:
            return VecchiaFactor.of(self.ordering, matern).colour(noise)
        sides = np.ascontiguousarray(given[0], np.int8)
        edges = np.ascontiguousarray(np.nan_to_num(given[1]), np.float32)
        precision = Correlation.of(matern.among(pair_distances(self.model.gauges))).precision.astype(np.float32)
        values = truncated_normal.inside(sides, edges)
        for _ in range(_SWEEPS_GIVEN_GAUGES):
            truncated_normal.sweep(values, precision, sides, edges, np.ones(values.shape[1], np.float32), new_key(rng))
        noise[: len(values)] = values
        return VecchiaFactor.of(self.ordering, matern).colour(noise, len(values))

    def _occurrence(self, draw: State, weather: Weather, member: Member) -> Floats:
        mean, numbers, seen = self._mean("occurrence", draw, weather, member), weather.days.numbers, weather.observed
        given = None if seen is None else (sides_of(seen, truncated_normal.ABOVE), -mean[: len(seen)])
        matern = Matern(*(float(draw[name]) for name in Matern._fields))
        noise = member.normals("occurrence", len(mean), numbers)
        return mean + self._field(matern, noise, given, member.rng("wet", numbers[0]))

    def _intensity(self, draw: State, weather: Weather, member: Member) -> Floats:
        latent, numbers = self._mean("intensity", draw, weather, member), weather.days.numbers
        if weather.fitted is not None:
            labels, variances = draw["label"][weather.fitted].astype(int), draw["variance"][weather.fitted]
        else:
            uniforms = ndtr(member.normals("class", 2, numbers).astype(float))
            weights = class_weights(class_covariates(weather.days, self.model.fields), draw["class_loading"][:-1].T)
            labels = choose(weights, uniforms[0])
            variances = (draw["dof"] * draw["scale"])[labels] / chdtri(draw["dof"][labels], uniforms[1])
        noise, rng = member.normals("intensity", len(latent), numbers), member.rng("amount", numbers[0])
        for label in np.unique(labels):
            own, given = np.flatnonzero(labels == label), None
            sd = np.sqrt(variances[own]).astype(np.float32)
            if (seen := weather.observed) is not None:
                edges = (to_latent(seen[:, own]) - latent[: len(seen), own]) / sd
                given = np.where(np.isfinite(edges), truncated_normal.KNOWN, truncated_normal.FREE), edges
            matern = Matern(*(float(draw[name][label]) for name in Matern._fields))
            latent[:, own] += sd * self._field(matern, noise[:, own], given, rng)
        return latent
