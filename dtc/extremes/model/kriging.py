"""Conditional simulation of the Gaussian processes: the three parameters' posterior at ungauged places."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from dtc.cluster.seeds import stream
from dtc.extremes.data.covariates import LATENT_NAMES, PARAMETERS, RATE_TERM, Places, SpatialDesign, on_earth
from dtc.extremes.data.peaks import Peaks
from dtc.extremes.model.posterior import regional_logit_rate
from dtc.extremes.model.return_levels import GpdDraws
from dtc.numerics.gp import exponential, kriging, local_kriging
from dtc.numerics.gp.inducing_points import interpolation
from dtc.numerics.typing import Floats, Ints

_SAME_PLACE_KM = 1e-3


class _Field(NamedTuple):
    """Draws of one parameter."""

    at_stations: Floats
    coefficients: Floats
    covariance: Floats  # empty if it has no field
    noise: Floats
    at_knots: Floats | None  # a sparse fit's climate component
    knot_noise: Floats

    @property
    def stretch(self) -> tuple[float, float]:
        return tuple(self.covariance[:, -2:].mean(0))


_Kriging = Callable[[_Field, Floats], Floats]


def kept_draws(total: int, most: int) -> Ints:
    """Return the indices of at most `most` draws, evenly spread over the chains."""
    return np.linspace(0, total, min(most, total), endpoint=False).astype(int)


def _even_noise(count: int, rng: np.random.Generator) -> Floats:
    """Draw stratified normal noise. All places share it, so any error in its mean would shift a whole map."""
    return ndtri((rng.permutation(count) + rng.uniform(1e-9, 1 - 1e-9, count)) / count)


@dataclass(frozen=True)
class Fields:
    """Some of a posterior's Gaussian processes. Each method returns their draws by name, as (draw, place)."""

    structure: SpatialDesign
    fields: dict[str, _Field]
    knots: Ints | None
    regional_rate: float = 0.0

    @classmethod
    def of(
        cls,
        posterior: xr.Dataset,
        structure: SpatialDesign,
        parameters: tuple[str, ...],
        n_draws: int,
        key: tuple[Any, ...],
    ) -> Self:
        """Keep at most `n_draws` draws of these parameters. `key` names the random streams."""
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        kept = kept_draws(total, n_draws)

        def draws(name: str | None) -> Floats:
            return posterior[name].values.reshape(total, -1)[kept] if name else np.zeros((len(kept), 1))

        def noise(*name: str) -> Floats:
            rng = stream(*key, "interpolation", *name)
            if "kriging_noise" in posterior.attrs:
                return _even_noise(len(kept), rng)
            return rng.standard_normal(total)[kept]  # a stored fit keeps the levels that it has always given

        def field(parameter: str) -> _Field:
            names = structure.covariance_names(parameter) if structure.is_random(parameter) else []
            return _Field(
                draws(LATENT_NAMES[parameter]),
                draws(f"{parameter}_coefficient"),
                np.hstack([draws(name) for name in names]) if names else np.empty(0),
                noise(parameter),
                draws(f"{parameter}_climate_field") if names and structure.has_knots else None,
                noise(parameter, "knots"),
            )

        fields = {parameter: field(parameter) for parameter in parameters}
        knots = structure.stations.index.get_indexer(posterior.knot.values) if structure.has_knots else None
        return cls(structure, fields, knots)

    @property
    def n_draws(self) -> int:
        return len(self.fields["rate"].noise)

    def at_stations(self, rows: Ints) -> dict[str, Floats]:
        return {name: np.ascontiguousarray(field.at_stations[:, rows], float) for name, field in self.fields.items()}

    def at(self, places: Places, may_be_gauges: bool = False) -> dict[str, Floats]:
        """Draw the fields at new places. With `may_be_gauges`, a place on a gauge takes its draws, nugget included."""
        structure = self.structure
        if structure.spaces:
            rows, krige = (self._nearby if structure.settings.sparse else self._everywhere)(places, may_be_gauges)
            known = {name: field.at_stations[:, rows] for name, field in self.fields.items()}

        drawn: dict[str, Floats] = {}
        for parameter, field in self.fields.items():
            drawn[parameter] = self._mean(parameter, places, drawn.get("rate"))
            if field.covariance.size:
                residual = known[parameter] - self._mean(parameter, structure.stations.iloc[rows], known["rate"])
                drawn[parameter] += krige(field, residual)
        return drawn

    def _mean(self, parameter: str, places: Places, logit_rate: Floats | None) -> Floats:
        design, coefficients = self.structure.design(parameter, places), self.fields[parameter].coefficients
        mean = coefficients[:, : design.shape[1]] @ design.T
        if RATE_TERM in self.structure.terms(parameter):
            assert logit_rate is not None
            mean += coefficients[:, -1:] * (logit_rate - self.regional_rate)
        return mean

    def _everywhere(self, places: Places, may_be_gauges: bool) -> tuple[Ints, _Kriging]:
        """Return the stations that these places depend on, and a function that kriges a field from its values there."""
        fitted, stations = self.structure.coordinates(self.structure.stations), self.structure.stations
        among, between = (exponential.separations(fitted, to) for to in (fitted, self.structure.coordinates(places)))
        shared = _shares(cdist(on_earth(stations), on_earth(places)), may_be_gauges)

        def krige(field: _Field, values: Floats) -> Floats:
            return kriging.conditional_draws(among, between, shared, field.covariance, values, field.noise)

        return np.arange(len(stations)), krige

    def _nearby(self, places: Places, may_be_gauges: bool) -> tuple[Ints, _Kriging]:
        structure, points = self.structure, on_earth(places)
        fitted, new = structure.coordinates(structure.stations), structure.coordinates(places)
        stretches = {field.stretch for field in self.fields.values() if field.covariance.size}
        nearby = {stretch: local_kriging.Neighbourhoods.of(fitted[0], new[0], stretch) for stretch in stretches}
        rows, stations = np.unique(np.concatenate([one.sites for one in nearby.values()])), on_earth(structure.stations)
        if self.knots is not None:
            sites = fitted[1][self.knots]
            weights = interpolation(sites, fitted[1][rows])
            among, between = (exponential.separations([sites], [to]) for to in (sites, new[1]))

        def krige(field: _Field, values: Floats) -> Floats:
            around = nearby[field.stretch]
            own, near = np.searchsorted(rows, around.sites), around.neighbours[: len(points)].T
            local = (values if field.at_knots is None else values - field.at_knots @ weights)[:, own]
            drawn = local_kriging.conditional_draws(around, field.covariance[:, [0, 1, -3, -2, -1]], local, field.noise)
            drawn = drawn[:, : len(points)]
            if field.at_knots is not None:
                climate = np.pad(field.covariance[:, 2:4], [(0, 0), (0, 3)])
                drawn += kriging.conditional_draws(
                    among, between, 0 * between[0], climate, field.at_knots, field.knot_noise
                )
            shared = _shares(np.linalg.norm(stations[around.sites[near]] - points, axis=2), may_be_gauges)
            for place in np.flatnonzero(shared.any(0)):
                drawn[:, place] = values[:, own[near[:, place]]] @ shared[:, place]
            return drawn

        return rows, krige


@dataclass(frozen=True)
class Interpolator:
    """Posterior draws of the GPD and the exceedance rate at any place."""

    fields: Fields
    thresholds: Floats  # at the stations
    days_per_year: float

    @classmethod
    def of(cls, posterior: xr.Dataset, peaks: Peaks, structure: SpatialDesign, n_draws: int, seed: int) -> Self:
        fields = Fields.of(posterior, structure, ("rate", "scale", "shape"), n_draws, (seed,))  # scale follows rate
        return cls(replace(fields, regional_rate=regional_logit_rate(peaks)), peaks.thresholds, peaks.days_per_year)

    def at_stations(self, rows: Ints) -> GpdDraws:
        drawn = self.fields.at_stations(rows)
        return GpdDraws(self.thresholds[rows], self.days_per_year, *(drawn[name] for name in PARAMETERS))

    def at(self, places: Places, may_be_gauges: bool = False) -> GpdDraws:
        drawn, thresholds = self.fields.at(places, may_be_gauges), self.fields.structure.thresholds(places)
        return GpdDraws(thresholds, self.days_per_year, *(drawn[name] for name in PARAMETERS))


def _shares(distance_km: Floats, may_be_gauges: bool) -> Floats:
    """Return weights (station, place) that tie each place to the gauges that stand on it."""
    same = (distance_km < _SAME_PLACE_KM) & may_be_gauges
    return same / np.maximum(same.sum(0), 1)
