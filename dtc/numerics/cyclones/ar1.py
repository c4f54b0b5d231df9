"""Gaussian autoregressions of order one, AR(1): maximum likelihood fits, and simulation that can start at any hour."""

import numpy as np

from dtc.numerics.compiled.counter_rng import fill_normals, subkey
from dtc.numerics.compiled.jit import leaf_kernel
from dtc.numerics.compiled.simd import LANES, load, store
from dtc.numerics.typing import Floats

HOURS_PER_DAY = 24
_CANDIDATES = np.tanh(np.linspace(-3.0, 4.0, 701))


def fit_ar1(series: Floats, follows: np.ndarray) -> tuple[Floats, Floats]:
    """Return the coefficient and stationary variance of each zero-mean series along the first axis.

    The likelihood is exact. `follows[t]` says that step t comes straight after step t - 1, and a gap or a NaN starts a
    new run. A series with fewer than two pairs of consecutive steps gives NaN.
    """
    values = series.reshape(len(series), -1).astype(float)
    known = np.isfinite(values)
    paired = known & np.roll(known, 1, axis=0) & follows[:, None]
    paired[0] = False
    now = np.where(known, values, 0.0)
    before, starts = np.roll(now, 1, axis=0) * paired, known & ~paired
    phi = _CANDIDATES[:, None]
    squares = (now**2).sum(0) - 2 * phi * (now * before).sum(0) + phi**2 * (before**2 - starts * now**2).sum(0)
    count = np.maximum(known.sum(0), 1)
    best = (starts.sum(0) * np.log1p(-(phi**2)) - count * np.log(np.maximum(squares, 1e-300))).argmax(0)
    variance = squares[best, np.arange(len(best))] / count / (1 - _CANDIDATES[best] ** 2)
    telling = (paired.sum(0) >= 2) & (variance > 0)
    phi, variance = (np.where(telling, value, np.nan) for value in (_CANDIDATES[best], variance))
    return phi.reshape(series.shape[1:]), variance.reshape(series.shape[1:])


def bridge_weights(phi: Floats) -> Floats:
    """Return the weights (hour of the day, 3, series) on the last value, the day's final value, and noise.

    The series have variance 1. Row 0 draws each day's final value from the previous day's, and the hours between are a
    Gaussian bridge. Any day can therefore be reached in one step a day, and always has the same values.
    """
    phi = np.clip(phi, 0.0, 1 - 1e-12)
    left = (HOURS_PER_DAY - np.arange(HOURS_PER_DAY))[:, None]

    def unexplained(steps: np.ndarray | int) -> Floats:
        return -np.expm1(2 * steps * np.log(np.maximum(phi, 1e-30)))

    one, rest, both = unexplained(1), unexplained(left), unexplained(left + 1)
    weights = np.stack([phi * rest / both, phi**left * one / both, np.sqrt(one * rest / both)], 1)
    weights[0] = phi**HOURS_PER_DAY, 0 * phi, np.sqrt(unexplained(HOURS_PER_DAY))
    return np.where(weights < 1e-12, 0.0, weights).astype(np.float32)  # denormal numbers are slow


@leaf_kernel
def _step(weights: Floats, last: Floats, end: Floats, key: np.uint64, noise: Floats) -> None:
    fill_normals(key, noise)
    for series in range(weights.shape[1]):
        at = series * LANES
        known = load(last, at) * weights[0, series] + load(end, at) * weights[1, series]
        store(last, at, known + load(noise, at) * weights[2, series])


@leaf_kernel
def advance(weights: Floats, key: np.uint64, state: Floats, now: int, hour: int, noise: Floats) -> None:
    """Advance `state` from hour `now`, which is -1 at first, to the later `hour`.

    Its two rows are flat (series, lane): the present values, and those at the end of the day.
    """
    present, end = state[0], state[1]
    if now < 0:
        fill_normals(subkey(key, 0), end)
    for day in range(now // HOURS_PER_DAY + 1, hour // HOURS_PER_DAY + 1):
        for at in range(len(end)):
            present[at] = end[at]
        now = day * HOURS_PER_DAY
        _step(weights[0], end, present, subkey(key, now + HOURS_PER_DAY), noise)
    for following in range(now + 1, hour + 1):
        _step(weights[following % HOURS_PER_DAY], present, end, subkey(key, following), noise)
