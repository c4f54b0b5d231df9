"""Markov chain Monte Carlo (MCMC) for sparse latent Gaussian models, at a cost linear in the number of sites.

The chain moves on (covariance parameters, noise), which `sparse_model` makes nearly independent. Both moves leave the
exact posterior invariant:

- With the noise fixed, the covariance parameters take a Metropolis-Hastings step. It is proposed from mixtures fitted
  to their posterior, for some blocks or for all together, or by a random walk.
- The noise moves by split Hamiltonian Monte Carlo, or HMC (Shahbaba, Lan, Johnson and Neal, 2014). It is nearly
  standard normal, so a quarter turn of the exact Gaussian motion renews it, and a few gradient steps on the way correct
  for the difference.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dtc.numerics.extremes.dense_sampler import Draws
from dtc.numerics.extremes.sparse_approximation import find_peak
from dtc.numerics.extremes.sparse_model import Conditional, Quadratic, SparseModel, State, conditional_at
from dtc.numerics.extremes.sparse_proposal import BlockProposal, blocks_of
from dtc.numerics.mcmc import t_mixture
from dtc.numerics.mcmc.t_mixture import Mixture
from dtc.numerics.typing import Floats

_MOVES = 4  # of the covariance parameters, for each of the noise
_WALK_CHANCE, _JOINT_CHANCE = 0.15, 0.1
_BLOCK_CHANCE = 0.4
_WARM_UP_SWEEPS, _MOST_STEPS = 40, 24


class SparseApproximation(NamedTuple):
    quadratic: Quadratic
    joint: Mixture
    by_block: BlockProposal


class _Position(NamedTuple):
    conditional: Conditional
    noise: Floats
    state: State
    log_density: float

    @classmethod
    def of(cls, conditional: Conditional | None, noise: Floats) -> "_Position | None":
        """Return the position, or None outside the posterior's support."""
        if conditional is None:
            return None
        state = conditional.state(noise)
        log_density = conditional.log_density(state)
        return cls(conditional, noise, state, log_density) if log_density > -math.inf else None


def approximate(model: SparseModel, start: Floats, rng: np.random.Generator) -> SparseApproximation:
    """Fit the proposals by adaptive importance sampling around the mode. `start` is passed to `find_peak`."""
    peak, size, blocks = find_peak(model, start, rng), len(model.priors), blocks_of(model.slots)
    joint = Mixture(np.ones(1), peak.scores[None], peak.root[None])
    draw: Callable[[np.random.Generator], Floats] = partial(t_mixture.draw, joint)
    log_proposal: Callable[[Floats], float] = partial(t_mixture.log_density, joint)
    kept: list[tuple[Floats, Floats]] = []
    at, steps = _start(model, peak.quadratic, peak.scores, peak.scores, rng), 4
    for n_components in (1, 1, 2, 3, *[4] * (1 + size // 3)):
        at, steps = _tuned(at, steps, 4, rng)
        sample = np.array([draw(rng) for _ in range(40 + 25 * size)])
        weight = _weights(peak.quadratic, at, sample, log_proposal)
        # The first rounds are discarded. The later ones are pooled, each weighted by its effective sample size.
        kept = [*kept[(n_components <= 2) :], (sample, weight / (weight**2).sum())]
        sample, weight = map(np.concatenate, zip(*kept, strict=True))
        weight /= weight.sum()
        joint = t_mixture.fitted(sample, weight, n_components, rng, reach=3.0)
        by_block = BlockProposal.fitted(blocks, sample, weight, n_components, rng)
        draw, log_proposal = partial(by_block.renewed, peak.scores, 1.0), by_block.log_density
        at = _Position.of(conditional_at(model, peak.quadratic, joint.mean), at.noise) or at
    return SparseApproximation(peak.quadratic, joint, by_block)


def _weights(quadratic: Quadratic, at: _Position, sample: Floats, log_proposal: Callable[[Floats], float]) -> Floats:
    """Return the tempered importance weights of proposed scores, given this position's noise."""
    log_weight = np.full(len(sample), -math.inf)
    for row, scores in enumerate(sample):
        if found := _Position.of(conditional_at(at.conditional.model, quadratic, scores), at.noise):
            log_weight[row] = found.log_density - log_proposal(scores)
    if not np.isfinite(log_weight).any():
        raise FloatingPointError("no covariance near the mode has a finite likelihood")
    return t_mixture.flattened(log_weight)[0]


def sample_chain(
    model: SparseModel, approximation: SparseApproximation, n_draws: int, sweeps: int, rng: np.random.Generator
) -> Draws:
    """Run one chain, thinned by `sweeps`. Its predictors are in single precision and in the sites' original order."""
    quadratic, joint, _ = approximation
    far = joint.mean + 1.5 * (t_mixture.draw(joint, rng) - joint.mean)  # overdispersed, as R-hat needs
    at, steps = _start(model, quadratic, far, joint.mean, rng), 4
    for _ in range(_WARM_UP_SWEEPS // 5):
        tried = steps
        at, steps = _tuned(at, steps, 5, rng)
        for _ in range(5 * _MOVES):
            at = _move_covariance(at, approximation, rng)
    steps = max(steps, tried)  # with one step fewer than was last tried, most moves could be rejected

    predictors = np.empty((n_draws, *at.state.predictors.T.shape), np.float32)
    coefficients, values = np.empty((n_draws, len(model.coefficient_mean))), np.empty((n_draws, len(model.priors)))
    for draw in range(n_draws):
        for _ in range(sweeps):
            for _ in range(_MOVES):
                at = _move_covariance(at, approximation, rng)
            at, _ = _move_noise(at, steps, rng)
        predictors[draw][:, model.graph.order] = at.state.predictors.T
        coefficients[draw], values[draw] = at.state.coefficients, at.conditional.values
    return Draws(predictors, coefficients, values)


def _start(
    model: SparseModel, quadratic: Quadratic, scores: Floats, safer: Floats, rng: np.random.Generator
) -> _Position:
    for width in np.linspace(1.0, 0.0, 21):
        conditional = conditional_at(model, quadratic, safer + width * (scores - safer))
        if found := _Position.of(conditional, width * rng.standard_normal(model.noise_size)):
            return found
    raise FloatingPointError("no starting point has a finite likelihood")


def _tuned(at: _Position, steps: int, moves: int, rng: np.random.Generator) -> tuple[_Position, int]:
    """Make some HMC moves, and adapt the number of integration steps to their mean acceptance probability."""
    chances = []
    for _ in range(moves):
        at, chance = _move_noise(at, steps, rng)
        chances.append(chance)
    mean = float(np.mean(chances))
    return at, min(2 * steps if mean < 0.3 else steps + 1 if mean < 0.75 else max(steps - (mean > 0.9), 1), _MOST_STEPS)


def _move_covariance(at: _Position, approximation: SparseApproximation, rng: np.random.Generator) -> _Position:
    (quadratic, joint, by_block), old, choice = approximation, at.conditional.scores, rng.random()
    if choice < _WALK_CHANCE:
        new, log_ratio = t_mixture.walk(joint, old, rng), 0.0
    elif choice < _WALK_CHANCE + _JOINT_CHANCE:
        new = t_mixture.draw(joint, rng)
        log_ratio = t_mixture.log_density(joint, old) - t_mixture.log_density(joint, new)
    else:
        new = by_block.renewed(old, _BLOCK_CHANCE, rng)
        log_ratio = by_block.log_density(old) - by_block.log_density(new)
    found = _Position.of(conditional_at(at.conditional.model, quadratic, new), at.noise)
    return found if found and log_ratio + found.log_density - at.log_density > -rng.standard_exponential() else at


def _move_noise(at: _Position, steps: int, rng: np.random.Generator) -> tuple[_Position, float]:
    """Make one HMC move, and return the next position and the acceptance probability."""
    conditional, noise, momentum = at.conditional, at.noise, rng.standard_normal(len(at.noise))
    # An occasional short trajectory escapes regions where the usual steps are too coarse.
    turn = math.pi / 2 * (rng.uniform(0.9, 1.2) if rng.random() < 0.9 else rng.random() ** 2) / steps
    energy, cos, sin = momentum @ momentum / 2 - at.log_density, math.cos(turn / 2), math.sin(turn / 2)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            noise, momentum = cos * noise + sin * momentum, cos * momentum - sin * noise
            momentum += turn * (conditional.gradient(conditional.state(noise)) + noise)
            noise, momentum = cos * noise + sin * momentum, cos * momentum - sin * noise
        found = _Position.of(conditional, noise)
        log_chance = energy - momentum @ momentum / 2 + found.log_density if found else -math.inf
    chance = math.exp(min(log_chance, 0.0)) if math.isfinite(log_chance) else 0.0
    return found if found and rng.random() < chance else at, chance
