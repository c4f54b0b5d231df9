"""Markov chain Monte Carlo (MCMC) for latent Gaussian models with dense covariance matrices.

The chain moves on (covariance scores, noise), where `dense_model.transform` turns the noise into coefficients and
fields. In those terms the posterior is surrogate(scores) * N(noise) * exp(correction), and the correction varies
little. Both moves leave the exact posterior invariant:

- A joint move proposes the scores from their approximation or by a random walk, and renews part of the noise (a
  preconditioned Crank-Nicolson step). It uses delayed acceptance: first a screen on the surrogate, and then a test on
  the correction.
- An elliptical slice move renews the noise alone. It never rejects, and it keeps the chain mixing where many sites or
  short records make the joint move take small steps.

Warm-up tunes how much noise is renewed, and how many moves lie between stored draws.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.extremes import dense_model, priors
from dtc.numerics.extremes.dense_approximation import Approximation
from dtc.numerics.extremes.dense_model import Conditional, LatentModel, Surrogate
from dtc.numerics.mcmc import t_mixture
from dtc.numerics.typing import Floats

_WARM_UP_ROUNDS = 5
_CORRECTED_SHARE = 0.65  # the target acceptance rate of the moves that pass the screen
_WALK_CHANCE = 0.02  # for each covariance parameter; a random walk escapes regions that the proposal misses
_MOST_SWEEPS, _MOST_SLICES = 12, 12


class Draws(NamedTuple):
    predictors: Floats  # (draw, predictor, site)
    coefficients: Floats  # (draw, coefficient)
    covariance: Floats  # (draw, row of the model's priors)


class _Tuning(NamedTuple):
    noise_step: float
    slices: int  # in each sweep, besides the one that follows a move that was screened out
    sweeps: int  # between stored draws


class _Position(NamedTuple):
    scores: Floats
    noise: Floats
    state: Floats
    conditional: Conditional
    log_surrogate: float
    correction: float


def sample_chain(model: LatentModel, approximation: Approximation, n_draws: int, rng: np.random.Generator) -> Draws:
    position, spare = _dispersed_start(model, approximation, rng), dense_model.empty_conditional(model)
    tuning, size = _Tuning(1.0, 1, 1), len(model.priors)
    for _ in range(_WARM_UP_ROUNDS):
        position, spare, _, _, record = _run(model, approximation, tuning, position, spare, 30 + 10 * size, rng)
        screened, accepted = record.mean(0)
        corrected = accepted / screened if screened else _CORRECTED_SHARE
        step = float(np.clip(tuning.noise_step * math.exp(2 * (corrected - _CORRECTED_SHARE)), 0.05, 1.0))
        slices = min(int(0.5 / step**2), _MOST_SLICES)
        tuning = _Tuning(step, max(slices, int(screened > 0.95)), 1)
    # A chain with more parameters mixes more slowly, so it gets more accepted moves for each stored draw.
    sweeps = round((0.6 + 0.1 * size) / max(accepted, 1e-3))
    tuning = tuning._replace(sweeps=int(np.clip(sweeps, 1, _MOST_SWEEPS)))

    _, _, states, parameters, _ = _run(model, approximation, tuning, position, spare, n_draws, rng)
    n_predictors, n_coefficients, n_sites = model.design.shape
    predictors = states[:, :-n_coefficients].reshape(n_draws, n_predictors, n_sites)
    return Draws(predictors, states[:, -n_coefficients:], parameters)


def _dispersed_start(model: LatentModel, approximation: Approximation, rng: np.random.Generator) -> _Position:
    """Return an overdispersed start, as R-hat needs, pulled towards a safe point until its likelihood is finite."""
    (surrogate, proposal, safe), conditional = approximation, dense_model.empty_conditional(model)
    design = model.design.transpose(0, 2, 1).reshape(safe.size, -1)
    for width in np.linspace(1.5, 0.0, 60):
        scores = proposal.mean + width * (t_mixture.draw(proposal, rng) - proposal.mean)
        noise = width * rng.standard_normal(dense_model.noise_size(model))
        log_surrogate = dense_model.condition(model, surrogate, scores, conditional)
        if log_surrogate > -math.inf and dense_model.prepare_draws(conditional):
            if width < 1:
                gap = safe.ravel() - dense_model.transform(model, surrogate, conditional, noise)[: safe.size]
                shift = 2 * (1 - width) * np.linalg.lstsq(design, gap)[0]
                noise[: len(shift)] += shift @ np.tril(conditional.coefficient_root)
            state = dense_model.transform(model, surrogate, conditional, noise)
            correction = dense_model.log_correction(model, surrogate, state)
            if correction > -math.inf:
                return _Position(scores, noise, state, conditional, log_surrogate, correction)
    raise FloatingPointError("no starting point has a finite likelihood")


@kernel
def _blend(keep: float, old: Floats, add: float, new: Floats) -> Floats:
    result = np.empty(len(old))
    for index in range(len(old)):
        result[index] = keep * old[index] + add * new[index]
    return result


@kernel
def _slice(model: LatentModel, surrogate: Surrogate, at: _Position, rng: np.random.Generator) -> _Position:
    """Make one elliptical slice move of the noise."""
    direction = rng.standard_normal(len(at.noise))
    level = at.correction + math.log(rng.random())
    angle = 2 * math.pi * rng.random()
    lowest, highest = angle - 2 * math.pi, angle
    while highest - lowest > 1e-12:
        noise = _blend(math.cos(angle), at.noise, math.sin(angle), direction)
        state = dense_model.transform(model, surrogate, at.conditional, noise)
        correction = dense_model.log_correction(model, surrogate, state)
        if correction > level:
            return _Position(at.scores, noise, state, at.conditional, at.log_surrogate, correction)
        lowest, highest = (angle, highest) if angle < 0 else (lowest, angle)
        angle = lowest + (highest - lowest) * rng.random()
    return at


@kernel
def _run(
    model: LatentModel,
    approximation: Approximation,
    tuning: _Tuning,
    at: _Position,
    spare: Conditional,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[_Position, Conditional, Floats, Floats, Floats]:
    """Run the chain for `n_draws` stored draws.

    Return the last position and the spare storage, and then for each draw the state, the covariance parameters, and the
    shares of joint moves that passed the screen and that were accepted.
    """
    states, parameters = np.empty((n_draws, len(at.state))), np.empty((n_draws, len(at.scores)))
    record = np.zeros((n_draws, 2))
    surrogate, proposal, keep = approximation.surrogate, approximation.proposal, math.sqrt(1 - tuning.noise_step**2)
    for draw in range(n_draws):
        for _ in range(tuning.sweeps):
            if rng.random() < _WALK_CHANCE * len(at.scores):
                scores, log_ratio = t_mixture.walk(proposal, at.scores, rng), 0.0
            else:
                scores = t_mixture.draw(proposal, rng)
                log_ratio = t_mixture.log_density(proposal, at.scores) - t_mixture.log_density(proposal, scores)
            log_surrogate = dense_model.condition(model, surrogate, scores, spare)
            log_ratio += log_surrogate - at.log_surrogate
            # The screen sees only the scores, so moving the noise after it fails keeps the posterior.
            passed = math.log(rng.random()) < log_ratio and dense_model.prepare_draws(spare)
            if passed:
                record[draw, 0] += 1 / tuning.sweeps
                noise = _blend(keep, at.noise, tuning.noise_step, rng.standard_normal(len(at.noise)))
                state = dense_model.transform(model, surrogate, spare, noise)
                correction = dense_model.log_correction(model, surrogate, state)
                if math.log(rng.random()) < correction - at.correction:
                    record[draw, 1] += 1 / tuning.sweeps
                    at, spare = _Position(scores, noise, state, spare, log_surrogate, correction), at.conditional
            for _ in range(tuning.slices + (0 if passed else 1)):
                at = _slice(model, surrogate, at, rng)
        values = priors.from_scores(model.priors, at.scores)
        for index in range(len(at.state)):
            states[draw, index] = at.state[index]
        for index in range(len(values)):
            parameters[draw, index] = values[index]
    return at, spare, states, parameters, record
