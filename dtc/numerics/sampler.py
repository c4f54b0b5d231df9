"""Markov chain Monte Carlo for latent Gaussian models.

The chain moves on (covariance scores, noise), where `latent.transform` turns the noise into coefficients and
fields. There the posterior is surrogate(scores) * N(noise) * exp(correction), and the correction varies
little. Two moves, both exact:

- A joint move proposes scores and noise by Crank-Nicolson steps about their approximations. It is screened on
  the surrogate, then accepted on the correction (delayed acceptance). At full step it is an independent draw.
- An elliptical slice move renews the noise alone. It never rejects, and carries the chain where many sites
  or short records make the joint move take small steps.

Warm-up sets both step sizes, and how many moves lie between stored draws.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics import latent, priors, skew_t
from dtc.numerics.approximation import Approximation, weigh
from dtc.numerics.arrays import Floats
from dtc.numerics.jit import kernel
from dtc.numerics.latent import Conditional, LatentModel, Surrogate, dot

_WARM_UP_ROUNDS, _ROUND_LENGTH = 5, 40
_SHORT_STEP_CHANCE = 0.025  # for each covariance parameter
_MOST_SWEEPS, _MOST_SLICES = 12, 12


class Draws(NamedTuple):
    predictors: Floats  # (draw, predictor, site)
    coefficients: Floats  # (draw, coefficient)
    covariance: Floats  # (draw, row of the model's priors)
    acceptance: Floats  # (draw): share of joint moves accepted since the last draw


class _Tuning(NamedTuple):
    score_step: float
    noise_step: float
    slices: int  # in each sweep, besides the one that follows a move that was screened out
    sweeps: int  # between stored draws


class _Position(NamedTuple):
    white: Floats  # the covariance scores, standardised by the approximation
    noise: Floats
    state: Floats
    conditional: Conditional
    log_weight: float  # surrogate posterior over the proposal
    correction: float


def sample_chain(model: LatentModel, approximation: Approximation, n_draws: int, rng: np.random.Generator) -> Draws:
    position, spare = _dispersed_start(model, approximation, rng), latent.empty_conditional(model)
    tuning = _Tuning(1.0, 1.0, 1, 1)
    for _ in range(_WARM_UP_ROUNDS):
        length = _ROUND_LENGTH + 10 * len(position.white)
        position, spare, _, _, record = _run(model, approximation, tuning, position, spare, length, rng)
        screened, accepted, jump = record.mean(0)
        tuning = _retuned(tuning, screened, accepted)
    # Half the mean squared jump is one minus the scores' autocorrelation over a sweep.
    renewed = jump / (2 * len(position.white)) if len(position.white) else 1.0
    tuning = tuning._replace(sweeps=int(np.clip(round(0.8 / max(renewed, 1e-3)), 1, _MOST_SWEEPS)))

    _, _, states, parameters, record = _run(model, approximation, tuning, position, spare, n_draws, rng)
    n_predictors, n_coefficients, n_sites = model.design.shape
    predictors = states[:, :-n_coefficients].reshape(n_draws, n_predictors, n_sites)
    return Draws(predictors, states[:, -n_coefficients:], parameters, record[:, 1])


def _retuned(tuning: _Tuning, screened: float, accepted: float) -> _Tuning:
    corrected = accepted / screened if screened else 0.7
    score_step = float(np.clip(tuning.score_step * math.exp(2 * (accepted - 0.3)), 0.02, 1.0))
    noise_step = float(np.clip(tuning.noise_step * math.exp(2 * (corrected - 0.7)), 0.02, 1.0))
    slices = min(math.ceil(1 / noise_step**2 - 1), _MOST_SLICES)
    return _Tuning(score_step, noise_step, max(slices, int(screened > 0.95)), 1)


def _dispersed_start(model: LatentModel, approximation: Approximation, rng: np.random.Generator) -> _Position:
    """Wider than the posterior, so that R-hat can tell chains apart; narrower only to find the support."""
    conditional = latent.empty_conditional(model)
    for width in 1.5 * 0.97 ** np.arange(150):
        white = width * rng.standard_normal(len(model.priors))
        noise = width * rng.standard_normal(latent.noise_size(model))
        _, log_weight = weigh(model, approximation, white, conditional)
        if log_weight > -math.inf and latent.prepare_draws(conditional):
            state = latent.transform(model, approximation.surrogate, conditional, noise)
            correction = latent.log_correction(model, approximation.surrogate, state)
            if correction > -math.inf:
                return _Position(white, noise, state, conditional, log_weight, correction)
    raise FloatingPointError("no starting point has a finite likelihood")


@kernel
def _blend(keep: float, old: Floats, add: float, new: Floats) -> Floats:
    result = np.empty(len(old))
    for index in range(len(old)):
        result[index] = keep * old[index] + add * new[index]
    return result


@kernel
def _normals(size: int, rng: np.random.Generator) -> Floats:
    result = np.empty(size)
    for index in range(size):
        result[index] = rng.standard_normal()
    return result


@kernel
def _slice(model: LatentModel, surrogate: Surrogate, at: _Position, rng: np.random.Generator) -> _Position:
    direction = _normals(len(at.noise), rng)
    level = at.correction + math.log(rng.random())
    angle = 2 * math.pi * rng.random()
    lowest, highest = angle - 2 * math.pi, angle
    while highest - lowest > 1e-12:
        noise = _blend(math.cos(angle), at.noise, math.sin(angle), direction)
        state = latent.transform(model, surrogate, at.conditional, noise)
        correction = latent.log_correction(model, surrogate, state)
        if correction > level:
            return _Position(at.white, noise, state, at.conditional, at.log_weight, correction)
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
    """The last position and spare storage; then by draw the states, the covariance parameters, and the
    means of (passed the screen, accepted, squared jump)."""
    states, parameters = np.empty((n_draws, len(at.state))), np.empty((n_draws, len(at.white)))
    record = np.zeros((n_draws, 3))
    surrogate, keep = approximation.surrogate, math.sqrt(1 - tuning.noise_step**2)
    for draw in range(n_draws):
        for _ in range(tuning.sweeps):
            # A short step now and then frees the chain from a corner that the proposal underrates.
            short = rng.random() < _SHORT_STEP_CHANCE * len(at.white)
            white = skew_t.step_white(at.white, tuning.score_step * (0.4 if short else 1.0), rng)
            _, log_weight = weigh(model, approximation, white, spare)
            # The screen sees only the scores, so moving the noise after it fails keeps the posterior.
            passed = math.log(rng.random()) < log_weight - at.log_weight and latent.prepare_draws(spare)
            if passed:
                record[draw, 0] += 1 / tuning.sweeps
                noise = _blend(keep, at.noise, tuning.noise_step, _normals(len(at.noise), rng))
                state = latent.transform(model, surrogate, spare, noise)
                correction = latent.log_correction(model, surrogate, state)
                if math.log(rng.random()) < correction - at.correction:
                    jump = _blend(1.0, white, -1.0, at.white)
                    record[draw, 1] += 1 / tuning.sweeps
                    record[draw, 2] += dot(jump, jump) / tuning.sweeps
                    at, spare = _Position(white, noise, state, spare, log_weight, correction), at.conditional
            for _ in range(tuning.slices + (0 if passed else 1)):
                at = _slice(model, surrogate, at, rng)
        values = priors.from_scores(model.priors, skew_t.from_white(approximation.proposal, at.white)[0])
        for index in range(len(at.state)):
            states[draw, index] = at.state[index]
        for index in range(len(values)):
            parameters[draw, index] = values[index]
    return at, spare, states, parameters, record
