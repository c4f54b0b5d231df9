"""The default variant: Gaussian processes for the bias and the log error variance, both learnt from the stations."""

from collections.abc import Sequence

import numpy as np

from dtc.fusion.data.cases import Case, Places
from dtc.fusion.model.default_regressors import Term, Terms, departure_terms, departures, stacked
from dtc.fusion.model.interface import NEIGHBOURS, Chain, Draws, Summary, continued, normals
from dtc.numerics.fusion.default_field_updates import Prior, RangeGrid, SiteField
from dtc.numerics.fusion.default_sampler import LEAST_FREEDOM, Noise, Readings, advance
from dtc.numerics.fusion.transforms import restored, restored_moments
from dtc.numerics.gp.vecchia import Ordering
from dtc.numerics.typing import Floats, Ints

ROUNDS = 6  # sweeps of the sampler for each draw
_RANGES_PER_DOUBLING, _MOST_RANGES = 3, 32
_LOG_VARIANCE_SD = 0.7
_NOISE_LIMIT, _TRANSFORMED_NOISE_LIMIT = 12.0, 6.0  # in scales of the t; a reading beyond is a fault, not weather
_CELLS_AT_ONCE = 4096
_FIELDS = ("bias", "variance")


class DefaultModel:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.sites, self._first, self.site_of = np.unique(case.cell, return_index=True, return_inverse=True)
        self.terms, self.departures = Terms.of(case, self.sites), departure_terms(case)
        self.usual = {name: np.sqrt(np.mean(term.values**2)) for name, term in self.departures.items()}

    def ready(self) -> "DefaultModel":
        """Prepare what all chains share, and return the model."""
        case, usual = self.case, self.case.extent_km / 8
        if case.settings.range_km:
            ranges = np.array([case.settings.range_km])
        else:
            ranges = 2 * case.extent_km * 2.0 ** (np.arange(1 - _MOST_RANGES, 1) / _RANGES_PER_DOUBLING)
            ranges = ranges[ranges >= case.layout.geometry.spacing_km / 2]
        self.fixed = [f"{name}_range_km" for name in _FIELDS if len(ranges) == 1]  # these are not sampled
        self.range_grid = RangeGrid.of(case.centres(self.sites), ranges, -(np.log(ranges / usual) ** 2) / 2)
        self.priors = self._prior(self.terms.bias, case.scale), self._prior(self.terms.variance, _LOG_VARIANCE_SD)
        apart, sds, _ = map(np.array, zip(*self.departures.values(), strict=True))
        self.readings = Readings(self.site_of, case.residual, case.dry, apart, sds)
        return self

    def _prior(self, terms: dict[str, Term], sd_scale: float) -> Prior:
        _, sds, means = zip(*terms.values(), strict=True)
        return Prior.of(self.range_grid, stacked(terms, self.sites), np.array(means), np.array(sds), sd_scale)

    def dispersed(self, rng: np.random.Generator) -> tuple[tuple[SiteField, SiteField], Noise]:
        """Draw an overdispersed starting state for one chain."""

        def start(prior: Prior) -> SiteField:
            sd, chances = prior.sd_scale * rng.uniform(0.3, 1.2), np.exp(self.range_grid.log_prior)
            coefficients = prior.means + 0.3 * prior.sds * rng.standard_normal(len(prior.sds))
            index = int(rng.choice(len(chances), p=chances / chances.sum()))
            return SiteField.of(prior, np.full(len(self.sites), 0.1 * sd), coefficients, sd, index)

        residual = self.case.residual
        weight = 1 / (1 + ((residual - np.median(residual)) / (3 * self.case.scale)) ** 2)
        share, freedom = rng.uniform(0.2, 0.8, 1), LEAST_FREEDOM + rng.uniform(1, 8, 1)
        local, slopes = np.zeros(len(self.sites)), np.zeros(len(self.departures))
        noise = Noise(local, slopes, residual.copy(), weight, share, freedom)
        return (start(self.priors[0]), start(self.priors[1])), noise

    def parameters(self, fields: tuple[SiteField, SiteField], noise: Noise) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, field in zip(_FIELDS, fields, strict=True):
            found |= {
                f"{name}_{key}": one for key, one in zip(getattr(self.terms, name), field.coefficients, strict=True)
            }
            found |= {f"{name}_sd": field.sd[0], f"{name}_range_km": self.range_grid.ranges_km[field.range_index[0]]}
        found |= {f"station_{key}": one for key, one in zip(self.departures, noise.slopes, strict=True)}
        return found | {"cell_share": noise.share[0], "degrees_of_freedom": noise.freedom[0]}

    def sample(self, rng: np.random.Generator) -> Chain:
        settings, (fields, noise) = self.case.settings, self.dispersed(rng)
        state = (self.range_grid, self.priors, fields, self.readings, noise)
        advance(*state, ROUNDS * (settings.draws // 2), rng)
        unknown = np.array(
            [np.isnan(one) * self.usual[key] for key, one in departures(self.case, self.case.stations).items()]
        )
        rows, latent, surprise, kept = [], [], [], set(settings.kept)
        for draw in range(settings.draws):
            advance(*state, ROUNDS, rng)
            rows.append(self.parameters(fields, noise))
            if draw in kept:
                latent.append(
                    np.array([fields[0].process, fields[1].process, noise.local], np.float32)[:, self.site_of]
                )
                expected = fields[0].total[self.site_of] + noise.slopes @ self.readings.departures
                variance = np.exp(fields[1].total[self.site_of]) + noise.slopes**2 @ unknown**2
                surprise.append((expected - noise.residual) / np.sqrt(variance))
        return Chain(
            {name: np.array([row[name] for row in rows]) for name in rows[0]},
            dict(zip((*_FIELDS, "local"), np.swapaxes(latent, 0, 1), strict=True)),
            {"surprise": np.mean(surprise, axis=0)},
        )

    def _regression(self, name: str, draws: Draws, cells: Ints) -> Floats:
        """Return the regression as (cell, draw). A matrix product would round differently for different sizes."""
        terms: dict[str, Term] = getattr(self.terms, name)
        parts = (np.outer(term.values[cells], draws[f"{name}_{key}"]) for key, term in terms.items())
        return sum(parts, np.zeros(1))

    def _process(self, name: str, draws: Draws, ordering: Ordering, noise: Floats | None) -> tuple[Floats, Floats]:
        """Return a process at the sites and then the other cells: its values, and its variances if `noise` is None."""
        known, sd = draws[name][:, self._first], draws[f"{name}_sd"].astype(np.float32)
        values, spreads = continued(ordering, known, draws[f"{name}_range_km"], None if noise is None else noise * sd)
        return np.vstack([known.T, values]), np.vstack([0 * known.T, (spreads * sd) ** 2])

    def _arranged(self, cells: Ints) -> tuple[Ints, Ints]:
        """List the sites and then the other `cells`, and return that list with the index of each cell in it."""
        listed = np.concatenate([self.sites, np.setdiff1d(cells, self.sites)])
        order = np.argsort(listed)
        return listed, order[np.searchsorted(listed[order], cells)]

    def summarise(self, draws: Draws, sums: dict[str, Floats], cells: Ints) -> Summary:
        batches = np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1)
        maps = np.hstack([self._moments(draws, batch) for batch in batches])
        named = dict(zip(("truth", "truth_sd", "local_sd"), maps, strict=True))
        return Summary(named, sums["surprise"], float(np.median(draws["bias_range_km"])))

    def _moments(self, draws: Draws, cells: Ints) -> Floats:
        """Average each cell's conditional mean and variance over the draws (Rao-Blackwellisation)."""
        listed, rows = self._arranged(cells)
        ordering = Ordering.from_known(self.case.centres(listed), len(self.sites), NEIGHBOURS)
        (bias, bias_variance), (logs, logs_variance) = (
            (part[rows] for part in self._process(name, draws, ordering, None)) for name in _FIELDS
        )
        local = draws["cell_share"] * np.exp(self._regression("variance", draws, cells) + logs + logs_variance / 2)
        mean = self.case.field[cells, None] - self._regression("bias", draws, cells) - bias
        variance = bias_variance + local
        occupied = rows < len(self.sites)
        mean[occupied] -= draws["local"][:, self._first[rows[occupied]]].T
        variance[occupied] = 0
        for name in sorted(self.case.stations.covariates.keys() - self.case.layout.covariates.keys()):
            # Part of a station's departure is then the error in its cell's estimated covariate.
            key = f"covariate_{name}"
            variance += draws["cell_share"] * (draws[f"station_{key}"] * self.usual[key]) ** 2
        truth, within = restored_moments(mean, variance, self.case.transform)
        return np.array([truth.mean(1), np.sqrt(within.mean(1) + truth.var(1)), np.sqrt(local.mean(1))])

    def simulator_at(self, places: Places, maps: dict[str, Floats]) -> "PointSimulator":
        return PointSimulator(self, places)


class PointSimulator:
    """Posterior predictive draws of what stations at these places would read."""

    def __init__(self, model: DefaultModel, places: Places) -> None:
        self.model, self.cells = model, model.case.lattice.cells[places.positions]
        self.listed, self.rows = model._arranged(self.cells)
        self.departures = departures(model.case, places)
        self.ordering = Ordering.of(model.case.centres(self.listed), len(model.sites)).nearest(NEIGHBOURS)

    def draw(self, draws: Draws, rngs: Sequence[np.random.Generator]) -> Floats:
        """Return (place, member), each member from its own posterior draw and random stream."""
        model, known, rows = self.model, len(self.model.sites), self.rows
        bias, logs = (
            model._process(name, draws, self.ordering, normals(rngs, len(self.listed) - known))[0]
            + model._regression(name, draws, self.listed)
            for name in _FIELDS
        )
        sd, share = np.exp(logs / 2), draws["cell_share"]
        local = np.sqrt(share) * sd * normals(rngs, len(self.listed))
        local[:known] = draws["local"][:, model._first].T
        noise = [rng.standard_t(one, len(rows)) for rng, one in zip(rngs, draws["degrees_of_freedom"], strict=True)]
        limit = _NOISE_LIMIT if model.case.transform == "none" else _TRANSFORMED_NOISE_LIMIT
        error = (bias + local)[rows] + np.sqrt(1 - share) * sd[rows] * np.clip(noise, -limit, limit).T
        for name, values in self.departures.items():
            apart = values[:, None]
            if name != "gradient":
                apart = np.where(np.isnan(apart), model.usual[name] * normals(rngs, len(rows)), apart)
            error += apart * draws[f"station_{name}"]
        return restored(model.case.field[self.cells, None] - error, model.case.transform)
