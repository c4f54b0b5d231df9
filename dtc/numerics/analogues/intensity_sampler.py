"""The MCMC sampler for the amounts at wet sites, which follow a mixture of Student t processes.

    amount = offset + basis @ weights + sqrt(variance) * the Matern field of the day's class

    variance ~ IG(dof / 2, dof * scale / 2),  class ~ softmax(covariates @ loadings)

The updates are collapsed. The classes' parameters and the labels are drawn with the variances integrated out, the
loadings with the labels integrated out, and the offsets and the basis's parameters with the weights integrated out.
"""

import math

import numpy as np
from scipy.special import gammaln

from dtc.numerics.analogues.car_prior import OffsetPrior
from dtc.numerics.analogues.priors import NUGGET, Priors, kernel_basis
from dtc.numerics.analogues.wet_site_likelihood import Correlation, WetSites, draw_basis_weights, without_basis
from dtc.numerics.mcmc.steps import State, adapted, bounded, chance, hamiltonian_step, uniform_prior
from dtc.numerics.typing import Floats, Ints

DOF = (2.1, 30.0)
SCALE_SHAPE, SCALE_SCALE, LEAST_SCALE = 0.1, 10.0, 0.01  # the paper's gamma prior, cut at the gauges' resolution
_MOST_SITES_OF_A_SMALL_NETWORK = 40
_LEAPS = 6
_CHANCE_OF_RESHAPING, _DAYS_FOR_A_SHAPE = 0.04, 24


class Intensity:
    """The sampler. A class's free parameters are the Matern's three, its degrees of freedom and its log scale."""

    def __init__(
        self,
        amounts: Floats,
        covariates: Floats,
        classes: int,
        pair_km: Floats,
        knot_km: Floats,
        offsets: OffsetPrior,
        priors: Priors,
    ) -> None:
        """Take `amounts` (day, site), which are NaN where a site was dry or missing. Only rainy days get labels."""
        self.rainy = np.flatnonzero(np.isfinite(amounts).any(1))
        self.wet = np.isfinite(amounts[self.rainy])
        self.amounts, self.sites = np.nan_to_num(amounts[self.rainy]), WetSites.of(self.wet)
        self.every_covariate, self.covariates, self.classes = covariates, covariates[self.rainy], classes
        self.pair_km, self.knot_km, self.offsets, self.priors = pair_km, knot_km, offsets, priors
        mass = self.covariates.T @ self.covariates / 10 + np.eye(covariates.shape[1]) / priors.class_sd**2
        self._loading_root = np.linalg.cholesky(np.linalg.inv(mass))
        self._is_small = self.wet.shape[1] <= _MOST_SITES_OF_A_SMALL_NETWORK
        self._near_km = np.quantile(pair_km, [0.15]) if len(pair_km) else np.ones(1)
        self._known: dict[bytes, Correlation] = {}

    def start(self, rng: np.random.Generator) -> State:
        """Return a starting state, with the days grouped into classes by their spread so that no class is empty."""
        means = self.amounts.sum(1) / self.sites.counts
        spreads = ((self.amounts - means[:, None]) ** 2 * self.wet).sum(1) / self.sites.counts + np.abs(means) + 0.1
        ranks = np.argsort(np.argsort(spreads * rng.lognormal(0, 0.5, len(means))))
        labels = ranks * self.classes // max(len(means), 1)
        free = np.array([-1.5, -1.0, -2.0, -1.0, 0.0]) + rng.uniform(-0.7, 0.7, (self.classes, 5))
        for label in np.unique(labels):
            free[label, 4] = np.log(np.median(spreads[labels == label]) + LEAST_SCALE)
        offsets = np.zeros(self.offsets.days)
        offsets[self.rainy] = means / 2
        step = min(0.3, 6 / math.sqrt(self.wet.sum() + 1))
        state = self.offsets.start(offsets, self.priors, rng) | {
            "free": free,
            "label": labels,
            "variance": np.exp(free[labels, 4]),
            "loading": np.zeros((self.covariates.shape[1], self.classes - 1)),
            "basis": np.log([self.priors.unit / 2, self.priors.width_km]) + rng.uniform(-0.7, 0.3, 2),
            "class_roots": np.tile(step * np.eye(5), (self.classes, 1, 1)),
            "tail_roots": np.tile(0.2 * np.eye(2), (self.classes, 1, 1)),
            "basis_root": step * np.eye(2),
            "leap": 0.2,
        }
        self._update_means(state, rng, 0.0)
        return state

    def sweep(self, state: State, rng: np.random.Generator, adaptation: float = 0.0) -> None:
        basis = kernel_basis(self.knot_km, np.exp(state["basis"][1]))
        residuals = self.amounts - state["offset"][self.rainy, None]
        residuals -= state["weight"] @ basis.T
        residuals *= self.wet
        self._update_classes(state, residuals, rng, adaptation)
        self._update_labels(state, residuals, rng, adaptation)
        dof, scale = (values[state["label"]] for values in tails(state["free"]))
        state["variance"] = (dof * scale + state["misfit"]) / rng.chisquare(dof + self.sites.counts)
        self._update_means(state, rng, adaptation)
        self.offsets.update_parameters(state, self.priors, rng)
        self._swap_reference(state, rng)
        self._known = {free[:3].tobytes(): self._correlation(free) for free in state["free"]}

    def _correlation(self, free: Floats) -> Correlation:
        if (key := free[:3].tobytes()) not in self._known:
            self._known[key] = Correlation.of(self.priors.matern(free).among(self.pair_km))
        return self._known[key]

    def _products(self, free: Floats, labels: Ints, values: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Return `WetSites.products` under each class in `labels`. The labels and the results are (choice, day)."""
        grams, determinants = np.empty((*labels.shape, len(columns) + 1, len(columns) + 1)), np.empty(labels.shape)
        for label, own in enumerate(free):
            choices, days = np.divmod(np.flatnonzero(labels == label), labels.shape[1])
            found = self.sites.products(self._correlation(own), values, columns, days)
            grams[choices, days], determinants[choices, days] = found
        return grams, determinants

    def _misfits(self, free: Floats, labels: Ints, residuals: Floats) -> tuple[Floats, Floats]:
        grams, determinants = self._products(free, labels, residuals, np.empty((0, residuals.shape[1])))
        return np.maximum(grams[..., 0, 0], 0.0), determinants

    def _log_likelihood(self, free: Floats, labels: Ints, misfits: Floats, determinants: Floats) -> Floats:
        dof, scale = tails(free)
        halves = np.arange(self.wet.shape[1] + 1)[:, None] / 2
        constants = gammaln(dof / 2 + halves) - gammaln(dof / 2) - halves * np.log(dof * scale)
        counts = self.sites.counts
        falls = (dof[labels] + counts) * np.log1p(misfits / (dof * scale)[labels])
        return constants[counts, labels] - (determinants + falls) / 2

    def _accept_by_class(
        self,
        state: State,
        proposal: Floats,
        misfits: Floats,
        determinants: Floats,
        rng: np.random.Generator,
        bias: Floats | float = 0.0,
    ) -> Floats:
        labels = state["label"]
        gain = self._log_likelihood(proposal, labels, misfits, determinants)
        gain -= self._log_likelihood(state["free"], labels, state["misfit"], state["determinant"])
        chances = chance(
            np.bincount(labels, gain, self.classes) + class_prior(proposal) - class_prior(state["free"]) + bias
        )
        taken = rng.random(self.classes) < chances
        state["free"] = np.where(taken[:, None], proposal, state["free"])
        state["misfit"] = np.where(taken[labels], misfits, state["misfit"])
        state["determinant"] = np.where(taken[labels], determinants, state["determinant"])
        return chances

    def _update_classes(self, state: State, residuals: Floats, rng: np.random.Generator, adaptation: float) -> None:
        if adaptation and not self._is_small and rng.random() < _CHANCE_OF_RESHAPING:
            state["class_roots"] = np.array([self._shaped(state, label, rng) for label in range(self.classes)])
        for _ in range(1 if self._is_small else 2):
            noise = rng.standard_normal((self.classes, 5))
            proposal = state["free"] + np.einsum("kij,kj->ki", state["class_roots"], noise)
            (misfits,), (determinants,) = self._misfits(proposal, state["label"][None], residuals)
            chances = self._accept_by_class(state, proposal, misfits, determinants, rng)
            rate = adaptation / (1 if self._is_small else 5)
            state["class_roots"] = adapted(state["class_roots"], noise, chances, rate)
        for _ in range(2 * self._is_small):
            proposal, bias = self._along_ridge(state["free"], rng)
            (misfits,), (determinants,) = self._misfits(proposal, state["label"][None], residuals)
            self._accept_by_class(state, proposal, misfits, determinants, rng, bias)
        for _ in range(2):  # the tails alone need no factorisation
            noise, proposal = rng.standard_normal((self.classes, 2)), state["free"].copy()
            proposal[:, 3:] += np.einsum("kij,kj->ki", state["tail_roots"], noise)
            chances = self._accept_by_class(state, proposal, state["misfit"], state["determinant"], rng)
            state["tail_roots"] = adapted(state["tail_roots"], noise, chances, adaptation)

    def _shaped(self, state: State, label: int, rng: np.random.Generator) -> Floats:
        """Return a proposal's root from the class's Fisher information, estimated on a sample of its days.

        In a large network the posterior is a narrow ridge, whose direction adaptation alone is slow to find.
        """
        free, days = state["free"][label], np.flatnonzero(state["label"] == label)
        matrix, dof = self._correlation(free).matrix, bounded(free[3], DOF)
        nudged = [self.priors.matern(free + nudge).among(self.pair_km) for nudge in 1e-4 * np.eye(3, 5)]
        changes = np.array([*((other - matrix) / 1e-4 for other in nudged), 0 * matrix, matrix])
        information = np.diag([0.5, 0.5, 0.5, 1e6, 0.5])  # the degrees of freedom have steps of their own
        for day in (sample := rng.permutation(days)[:_DAYS_FOR_A_SHAPE]):
            sites = np.flatnonzero(self.wet[day])
            slopes = np.linalg.inv(matrix[np.ix_(sites, sites)]) @ changes[:, sites][:, :, sites]
            traces, total = np.trace(slopes, axis1=1, axis2=2), dof + len(sites)
            own = total * np.einsum("iab,jba->ij", slopes, slopes) - np.outer(traces, traces)
            information += own / (2 * total + 4) * len(days) / len(sample)
        return 1.15 * np.linalg.cholesky(np.linalg.inv(information))

    def _along_ridge(self, free: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Propose a long step in range and smoothness that keeps near sites' correlation, with its log Jacobian.

        The nugget makes up the difference. A small network determines that correlation, but hardly the three parameters
        behind it.
        """
        proposal, bias = free.copy(), np.zeros(self.classes)
        steps = rng.standard_normal((self.classes, 2)) * np.array([0.6, 1.5]) * rng.uniform(0.2, 1.0, (self.classes, 2))
        for label, own in enumerate(free):
            moved = own + np.append(steps[label], np.zeros(3))
            old, new = self.priors.matern(own), self.priors.matern(moved)
            gain = ((old.exact(self._near_km) + 1e-300) / (new.exact(self._near_km) + 1e-300)).item()
            share = (1 - (1 - old.nugget) * gain - NUGGET[0]) / (NUGGET[1] - NUGGET[0])
            if 0 < share < 1:
                moved[2] = math.log(share / (1 - share))
                proposal[label] = moved
                bias[label] = math.log(gain) + uniform_prior(own[2:3]) - uniform_prior(moved[2:3])
        return proposal, bias

    def _rivals(self, state: State, rng: np.random.Generator) -> Ints:
        """Return each day's alternative classes: all the others or, in a large network, one.

        That one is usually a neighbour in scale, and its probability is symmetric.
        """
        labels = state["label"]
        if self._is_small:
            return (labels + np.arange(1, self.classes)[:, None]) % self.classes
        order, anywhere = np.argsort(state["free"][:, 4]), rng.integers(1, self.classes, len(labels))
        steps = np.where(rng.random(len(labels)) < 0.3, anywhere, rng.choice([-1, 1], len(labels)))
        return order[(np.argsort(order)[labels] + steps) % self.classes]

    def _update_labels(self, state: State, residuals: Floats, rng: np.random.Generator, adaptation: float) -> None:
        """Update the loadings by HMC and then the labels, choosing between each day's own class and its rivals."""
        if self.classes == 1:
            return
        days = np.arange(len(self.rainy))
        choices = np.vstack([state["label"], self._rivals(state, rng)])
        misfits, determinants = self._misfits(state["free"], choices[1:], residuals)
        misfits, determinants = np.vstack([state["misfit"], misfits]), np.vstack([state["determinant"], determinants])
        heights = self._log_likelihood(state["free"], choices, misfits, determinants)
        evidence = np.zeros((self.classes, len(days)))
        evidence[choices, days] = np.exp(np.maximum(heights - heights.max(0), -300.0))

        def density(loadings: Floats) -> tuple[float, Floats]:
            before = class_weights(self.covariates, loadings)
            after = before * evidence
            totals, shrunk = after.sum(0), loadings / self.priors.class_sd**2
            gradient = ((after / totals - before)[:-1] @ self.covariates).T - shrunk
            return np.log(totals).sum() - (loadings * shrunk).sum() / 2, gradient

        root = self._loading_root * state["leap"] * rng.uniform(0.5, 1.5)
        state["loading"], accepted = hamiltonian_step(density, state["loading"], root, _LEAPS, rng)
        state["leap"] = state["leap"] * math.exp(adaptation * (accepted - 0.75))
        chosen = choose(
            (class_weights(self.covariates, state["loading"]) * evidence)[choices, days], rng.random(len(days))
        )
        state.update(label=choices[chosen, days], misfit=misfits[chosen, days], determinant=determinants[chosen, days])

    def _update_means(self, state: State, rng: np.random.Generator, adaptation: float) -> None:
        """Update the basis's sd and width, the offsets and the weights, all from one factorisation for each day."""
        knots, noise = self.knot_km.shape[1], rng.standard_normal(2)
        proposal = state["basis"] + state["basis_root"] @ noise
        bases = [kernel_basis(self.knot_km, np.exp(at[1])).T for at in (state["basis"], proposal)]
        columns = np.ascontiguousarray(np.vstack([np.ones(len(self.knot_km)), *bases]))
        (grams,), (determinants,) = self._products(state["free"], state["label"][None], self.amounts, columns)
        offsets = state["offset"][self.rainy]

        def view(basis: Floats, first: int) -> tuple[float, Floats, int, Floats, Floats]:
            sums, added, factors = without_basis(grams, first, knots, state["variance"], math.exp(basis[0]))
            misfit = (sums[0] - offsets * (2 * sums[1] - offsets * sums[2])).sum()
            return self.priors.of_basis(*basis) - (misfit + added[0]) / 2, basis, first, sums, factors

        here, there = view(state["basis"], 2), view(proposal, 2 + knots)
        accept = chance(there[0] - here[0])
        _, state["basis"], first, sums, factors = there if rng.random() < accept else here
        state["basis_root"] = adapted(state["basis_root"], noise, accept, adaptation)

        precision, linear = np.zeros((2, self.offsets.days))
        precision[self.rainy], linear[self.rainy] = sums[2], sums[1]
        self.offsets.update_offsets(state, precision, linear, np.tile([[-np.inf], [np.inf]], len(linear)), rng)
        self.offsets.update_together(state, precision, linear, self.priors, rng)
        offsets = state["offset"][self.rainy]
        state["weight"] = draw_basis_weights(factors, offsets, rng.standard_normal((len(offsets), knots)))
        terms = np.zeros(grams.shape[:2])
        terms[:, 0], terms[:, 1], terms[:, first : first + knots] = 1.0, -offsets, -state["weight"]
        misfits = np.einsum("ti,ti->t", np.einsum("tij,tj->ti", grams, terms), terms)
        state.update(misfit=np.maximum(misfits, 0.0), determinant=determinants)

    def _swap_reference(self, state: State, rng: np.random.Generator) -> None:
        """Propose another reference class. That class has no loadings, so the prior depends on which it is."""
        order, other = np.arange(self.classes), rng.integers(self.classes)
        order[other], order[-1] = order[-1], order[other]
        loadings = np.column_stack([state["loading"], np.zeros(len(state["loading"]))])[:, order]
        loadings = loadings[:, :-1] - loadings[:, -1:]
        if rng.random() < chance(((state["loading"] ** 2).sum() - (loadings**2).sum()) / 2 / self.priors.class_sd**2):
            state.update({name: state[name][order] for name in ("free", "class_roots", "tail_roots")})
            state.update(loading=loadings, label=order[state["label"]])

    def parameters(self, state: State) -> State:
        """Return the parameters with classes sorted by scale, and their geometric means over the rainy days.

        The means do not depend on the classes' order, so label switching does not affect them.
        """
        order = np.argsort(state["free"][:, 4])
        free, (dof, scale) = state["free"], tails(state["free"])
        loadings = np.column_stack([state["loading"], np.zeros(len(state["loading"]))])[:, order]
        ranges, smoothness, nuggets = np.transpose([self.priors.matern(own) for own in free])
        by_class = {"range_km": ranges, "smoothness": smoothness, "nugget": nuggets, "dof": dof, "scale": scale}
        shares = np.bincount(state["label"], minlength=self.classes) / max(len(self.rainy), 1)
        return (
            {name: values[order] for name, values in by_class.items()}
            | {f"typical_{name}": np.exp(shares @ np.log(values)) for name, values in by_class.items()}
            | {
                "class_loading": (loadings - loadings[:, -1:]).T,
                "basis_sd": np.exp(state["basis"][0]),
                "basis_width_km": np.exp(state["basis"][1]),
                "level": state["level"],
                "offset_sd": state["offset_sd"],
                "bandwidth": self.offsets.bandwidth(state),
            }
        )

    def days(self, state: State, rng: np.random.Generator) -> State:
        """Return each day's own parameters. Those of a day without rain are drawn from the prior."""
        count, (dof, scale) = self.offsets.days, tails(state["free"])
        labels = choose(class_weights(self.every_covariate, state["loading"]), rng.random(count))
        variances = (dof * scale)[labels] / rng.chisquare(dof[labels])
        weights = np.exp(state["basis"][0]) * rng.standard_normal((count, self.knot_km.shape[1]))
        labels[self.rainy], variances[self.rainy], weights[self.rainy] = (
            state["label"],
            state["variance"],
            state["weight"],
        )
        ranks = np.argsort(np.argsort(state["free"][:, 4]))
        return {"offset": state["offset"], "basis_weight": weights, "label": ranks[labels], "variance": variances}


def tails(free: Floats) -> tuple[Floats, Floats]:
    """Return each class's degrees of freedom and scale."""
    return bounded(free[:, 3], DOF), np.exp(np.minimum(free[:, 4], 50.0))


def class_prior(free: Floats) -> Floats:
    scale = tails(free)[1]
    return np.where(
        scale < LEAST_SCALE, -np.inf, uniform_prior(free[:, :4]) + SCALE_SHAPE * free[:, 4] - scale / SCALE_SCALE
    )


def class_weights(covariates: Floats, loadings: Floats) -> Floats:
    """Return the softmax probabilities (class, day), from the loadings (covariate, class) of all but the last class."""
    scores = np.zeros((loadings.shape[1] + 1, len(covariates)))
    scores[:-1] = loadings.T @ covariates.T
    weights = np.exp(np.maximum(scores - scores.max(0), -300.0))
    return weights / weights.sum(0)


def choose(weights: Floats, uniforms: Floats) -> Ints:
    """Draw a row of each column, with probability proportional to its weight."""
    totals = weights.cumsum(0)
    return (totals[:-1] < uniforms * totals[-1]).sum(0)
