"""Find the step to which a gauge's amounts were rounded, year by year.

Gauges change their step (many in the United States went from 0.01 in to 0.1 in about 1970), and archives
round again on converting to millimetres, so that 0.1 in is stored as 2.5 and 0.2 in as 5.1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from dtc.numerics.typing import Bools, Floats, Ints

STEPS_MM = (0.001, 0.01, 0.1, 0.2, 0.254, 0.5, 1.0, 2.54)
_EXACT = 2e-4  # amounts are held to 1e-4 mm
_SHARE = 0.85  # below 1, as a coarse record holds a few amounts filled in from elsewhere
_SIGNIFICANCE = 1e-3


class Precision(NamedTuple):
    grain: float  # the step of the stored numbers; zero if they are not rounded
    by_year: Floats
    by_amount: Floats


def detect(amount: Floats, year: Ints, n_years: int) -> Precision:
    """Detect the rounding step from one gauge's positive amounts and the index of each amount's year."""
    whole = np.zeros(len(amount), int)
    stored = [step for step in STEPS_MM if _rounded_to(_on_lattice(amount, step, _EXACT), whole, 1, 0.5, 0.98)[0]]
    grain = max(stored, default=0.0)
    by_year, by_amount = np.full(n_years, grain), np.full(len(amount), grain)
    for step in (step for step in STEPS_MM if step > max(grain, 0.01)):
        converted = grain > 0 and abs(step / grain - round(step / grain)) > 1e-6
        if converted and step < 2.5 * grain:
            continue
        hits = _on_lattice(amount, step, _EXACT + converted * grain / 2)
        chance = max(grain, 2 * _EXACT) / step
        coarse = _rounded_to(hits, year, n_years, chance, _SHARE) | _rounded_to(hits, whole, 1, chance, 0.98)
        by_year[coarse] = step
        by_amount[hits & coarse[year]] = step
    return Precision(grain, by_year, by_amount)


def _on_lattice(amount: Floats, step: float, tolerance: float) -> Bools:
    return np.abs(amount - step * np.round(amount / step)) <= tolerance


def _rounded_to(hits: Bools, group: Ints, n_groups: int, chance: float, share: float) -> Bools:
    size, count = np.bincount(group, minlength=n_groups), np.bincount(group[hits], minlength=n_groups)
    return (count >= share * size) & (bdtrc(count - 1, size, chance) < _SIGNIFICANCE)


def true_cutoff(threshold: float | Floats, step: Floats, grain: Floats) -> Floats:
    """Return the true amount above which a gauge with this rounding step records more than the threshold."""
    step, grain = np.maximum(step, 1e-4), np.maximum(grain, 1e-4)
    below = np.floor(threshold / step)
    first = below + 2
    for multiple in (below + 1, below):
        recorded = np.round(grain * np.round(multiple * step / grain), 4)
        first = np.where(recorded > threshold, multiple, first)
    return (first - 0.5) * step


def mid_interval(threshold: float, step: float) -> float:
    """Return the point halfway between two recordable amounts that splits the amounts as `threshold` does."""
    return round(float((np.floor(threshold / step + 1e-9) + 0.5) * step), 4) if step > 0.01 else threshold
