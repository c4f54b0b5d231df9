"""Checks that need only a gauge's own steps: impossible amounts, stuck or filled runs, and repeated codes."""

from collections.abc import Iterator

import numpy as np

from dtc.io.cf.accumulation import DAY
from dtc.numerics.typing import Bools, Floats
from dtc.screening.findings import DROP, REVIEW, Finding
from dtc.screening.timeline import Timeline

# Nines and eights, keyed in mm, tenths of a mm or inches.
_CODES_MM = np.array([88.8, 99.0, 99.9, 99.99, 888.0, 888.8, 999.0, 999.9, 999.99, 9.99 * 25.4, 8.88 * 25.4])
_REVIEW_SURPRISE, _DROP_SURPRISE = 14.0, 22.0  # of a run: minus the log of its chance
_LEAST_RUN_MM = 10.0  # a run's total
_COARSEST_MM = 2.6  # a tip of the largest buckets


def is_code(amounts: Floats) -> Bools:
    return np.asarray((np.abs(np.asarray(amounts)[..., None] - _CODES_MM) < 0.051).any(-1))


def impossible_amounts(gauge: int, raw: Floats, possible: Floats, timeline: Timeline) -> Iterator[Finding]:
    for step in np.flatnonzero((raw > 0) & np.isnan(possible)).tolist():
        evidence = f"No gauge on Earth has measured {raw[step]:,.0f} mm in {timeline.span_in_words(1)}."
        yield Finding(gauge, step, step, raw[step], "impossible", evidence, DROP)


def stuck_runs(gauge: int, amounts: Floats, timeline: Timeline) -> Iterator[Finding]:
    """Find runs of one amount that are far longer than the gauge's other runs of similar amounts.

    A tipping bucket repeats its smallest amounts as a matter of course, so the gauge sets its own standard.
    """
    wet = np.flatnonzero(amounts > 0)
    continues = (np.diff(amounts[wet]) == 0) & (np.diff(timeline.minute[wet]) == timeline.step)
    starts = np.flatnonzero(np.append(True, ~continues))[: len(wet)]
    lengths, values = np.diff(np.append(starts, len(wet))), amounts[wet[starts]]
    # A record that is mostly runs has no sound part to judge them by.
    has_standard = lengths[lengths >= 3].sum() < np.isfinite(amounts).sum() / 2
    for run in np.flatnonzero((lengths >= 3) & (lengths * values >= _LEAST_RUN_MM)):
        similar = np.minimum(lengths[(values >= values[run] / 1.5) & (values <= 1.5 * values[run])], 4)
        # The run itself is left out. The prior is one repeat in 100 days, or in 10 finer steps.
        repeats, trials = (similar - 1).sum() - min(lengths[run] - 1, 3), similar.sum() - min(lengths[run], 4)
        chance = (repeats + 1) / (trials + (100 if timeline.steps_a_day == 1 else 10))
        surprise = -(lengths[run] - 1) * np.log(chance)
        # Steady rain or snow can fill a coarse, sub-daily record with one small amount for many hours.
        may_be_steady = lengths[run] * timeline.step < DAY and values[run] <= _COARSEST_MM
        if surprise < (_DROP_SURPRISE if may_be_steady else _REVIEW_SURPRISE):
            continue
        is_certain = surprise >= _DROP_SURPRISE and has_standard and not may_be_steady
        evidence = (
            f"Exactly {values[run]:.5g} mm is repeated for {timeline.span_in_words(lengths[run])}, as from a stuck "
            f"gauge or a total that was spread out. Elsewhere it repeats such an amount one time in {1 / chance:.0f}."
        )
        first, last = wet[starts[run]], wet[starts[run] + lengths[run] - 1]
        yield Finding(gauge, first, last, values[run], "stuck", evidence, DROP if is_certain else REVIEW)


def repeated_codes(gauge: int, amounts: Floats, least: float) -> Iterator[Finding]:
    """Find a large amount that comes far more often than all those near it together."""
    large = np.flatnonzero(amounts >= max(min(0.75 * least, least - _COARSEST_MM), 0.01))
    alone = large[amounts[large] != amounts[large - 1]]  # a stuck run counts once
    values, counts = np.unique(amounts[alone], return_counts=True)
    for value, count in zip(values[counts >= 3], counts[counts >= 3], strict=True):
        others = counts[np.abs(values - value) <= max(0.25 * value, _COARSEST_MM)].sum() - count
        is_known = bool(is_code(value))
        if value < least or count < (3 + others / 2 if is_known else 5 + 2 * others):
            continue
        evidence = (
            f"Exactly {value:.5g} mm comes {count} times, and all other amounts near it {others} "
            "times. It looks like a code for missing data, or the most that the gauge can hold."
        )
        action = DROP if is_known and count >= 3 + others else REVIEW
        for step in large[amounts[large] == value]:
            yield Finding(gauge, step, step, value, "code", evidence, action)
