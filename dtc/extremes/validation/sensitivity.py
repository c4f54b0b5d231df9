"""Refit with other thresholds and other priors, to see how much the return levels depend on them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import above, numbers
from dtc.cluster.chains import convergence_problem, convergence_table
from dtc.cluster.tasks import compute, shared, task
from dtc.extremes.fitting import build_problem, convergence_limits
from dtc.extremes.model.posterior import Problem, posterior_task
from dtc.extremes.model.return_levels import GpdDraws
from dtc.extremes.preparation import prepare
from dtc.extremes.settings import THRESHOLD_DAYS, Settings, settings_from
from dtc.io.gauges.reader import GaugeInput, open_gauges
from dtc.io.provenance import inputs_of, public_call, stamp
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import InputError, warn
from dtc.numerics.extremes.priors import scaled
from dtc.numerics.extremes.rounding import mid_interval

KIND = "extremes_sensitivity"
_THRESHOLD_RATIOS = np.array([7, 9, 13, 15]) / 11  # the paper's 0.35 to 0.75 in, about 0.55
_DAYS_RATIOS = np.array([2.0, 1.4, 0.7, 0.5])


@public_call(keywords_of(Settings), thresholds=above(0), period=above(0))
def sensitivity(
    gauges: GaugeInput,
    settings: Settings | None = None,
    *,
    stations: xr.Dataset | PathLike | None = None,
    thresholds: str | Iterable[float] | None = None,
    other_priors: Sequence[Mapping[str, tuple[float, float]]] | None = None,
    period: float = 25.0,
    **changes: Any,
) -> xr.Dataset:
    """The fit as set, then one `run` for each of `thresholds` and each of `other_priors`.

    By default: two thresholds on either side, every range four times as long, and every variance four times as
    large. `change` and `largest_change` are the mean and the largest relative change in the stations' levels.
    """
    settings, gauges = settings_from(settings, changes).resolved(), open_gauges(gauges, stations=stations, daily=True)
    (period,) = numbers(period)
    levels = None if thresholds is None else numbers(thresholds)
    lowest = min([_THRESHOLD_RATIOS[0] * (settings.threshold or 0.0), *(levels or ())])
    records, settings = prepare(gauges, settings, lowest)
    base = build_problem(records, settings)
    settled = base.structure.settings

    runs = {"as set": base}
    if settled.threshold_days and not levels:
        days = np.clip(settled.threshold_days * _DAYS_RATIOS, *THRESHOLD_DAYS).round(1)
        others = {f"threshold days {count:g}": replace(settled, threshold_days=count) for count in days}
    else:
        usual = [mid_interval(ratio * base.peaks.threshold, records.coarse_step) for ratio in _THRESHOLD_RATIOS]
        others = {f"threshold {mm:g}": replace(settled, threshold=mm, threshold_days=None) for mm in levels or usual}
    for label, other in others.items():
        try:
            runs[label] = build_problem(records, other)
        except InputError as error:
            warn(f"No run at {f'{other.threshold:g} mm' if other.threshold else label}. {error}")
    for priors in other_priors or ():
        label = ", ".join(f"{name} {lower:g} to {upper:g}" for name, (lower, upper) in priors.items())
        runs[label] = build_problem(records, replace(settled, priors={**settled.priors, **priors}))
    if other_priors is None and base.priors:
        for label, endings, factor in (("ranges x 4", ("decay",), 0.25), ("variances x 4", ("sill", "nugget"), 4.0)):
            changed = {name: scaled(prior, factor) for name, prior in base.priors.items() if name.endswith(endings)}
            runs[label] = base._replace(priors=base.priors | changed)

    tasks, chains = [], []
    for problem in runs.values():
        posterior, run_chains = posterior_task(problem)
        tasks.append(task(_summarise, shared(problem), posterior, period))
        chains += run_chains
    summaries, problems = zip(*compute(tasks, "Refitting", watch=chains), strict=True)
    for label, problem in zip(runs, problems, strict=True):
        if problem:
            warn(f"Run '{label}': {problem}")
    result = xr.concat(summaries, "run").assign_coords(run=np.array(list(runs), object)).assign_attrs(period=period)
    change = result.return_level / result.return_level.isel(run=0, drop=True) - 1
    result = result.assign(change=change.mean("station"), largest_change=abs(change).max("station"))
    return stamp(result, KIND, settings=settled.as_dict(), seed=settings.seed, inputs=inputs_of(gauges))


def _summarise(problem: Problem, posterior: xr.Dataset, period: float) -> tuple[xr.Dataset, str | None]:
    peaks = problem.peaks
    levels = GpdDraws.at_stations(posterior, peaks.thresholds, peaks.days_per_year).return_level(period)
    shape = posterior["shape"].mean("station")
    summary = {
        "threshold": peaks.threshold,
        "n_exceed": len(peaks.events),
        "shape": float(shape.mean()),
        "shape_sd": float(shape.std()),
        "return_level": ("station", levels.mean(0), {"units": "mm"}),
        "return_level_sd": ("station", levels.std(0, ddof=1), {"units": "mm"}),
    }
    for space in problem.structure.spaces:
        sill, decay = posterior[f"scale_{space}_sill"], posterior[f"scale_{space}_decay"]
        # Only the product is well identified, and it is what interpolation depends on (Zhang, 2004).
        medians = {"sill": sill, "decay": decay, "product": sill * decay}
        summary |= {f"scale_{space}_{name}": float(values.median()) for name, values in medians.items()}
    return xr.Dataset(summary, {"station": posterior.station}), convergence_problem(
        convergence_table(posterior), convergence_limits(problem.structure.settings.sparse)
    )
