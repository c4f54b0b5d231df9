"""Each kind of cyclone result in a few lines, for the command line, the report and `dtc.summary`."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from dtc.cyclones import fitting
from dtc.cyclones.prediction import simulation
from dtc.cyclones.prediction.accumulations import CAUTION
from dtc.cyclones.validation import cross_validation
from dtc.messages import counted

TRUE_MODEL = "The true model of generated storms."


def fit_facts(fit: xr.DataTree) -> dict[str, Any]:
    """Return a fit's main figures, with each predictor's share of the importance in falling order."""
    storms, importance = fit["storms"].to_dataset(), fit["importance"].to_dataset().importance
    shares = importance.sum(set(importance.dims) - {"predictor"}).to_series().drop("profile", errors="ignore")
    return {
        "storms": storms.storm.values,
        "n_fields": int(storms.n_periods.sum()),
        "n_calibration_storms": fit["totals"].sizes["storm"] if "totals" in fit else 0,
        "peak_loss": float(storms.peak_loss.median()),
        "importance": (shares / shares.sum()).sort_values(ascending=False).to_dict(),
    }


def fit_lines(fit: xr.DataTree) -> list[str]:
    if "storms" not in fit:
        return [TRUE_MODEL]
    facts = fit_facts(fit)
    calibrated = f", and calibrated on {counted(facts['n_calibration_storms'], 'storm')}" if "totals" in fit else ""
    return [
        f"Fitted {counted(facts['n_fields'], 'field')} of {counted(len(facts['storms']), 'storm')}{calibrated}. "
        f"The polar grid loses {max(facts['peak_loss'], 0):.1%} of a typical field's peak.",
        f"The predictors that matter most: {', '.join(list(facts['importance'])[:3])}.",
    ]


def rain_lines(result: xr.Dataset) -> list[str]:
    rain = simulation.rain_of(result)
    sizes = ", ".join(f"{dim} {size:,}" for dim, size in rain.sizes.items())
    if "time" in rain.dims:
        sizes += f", ending {str(rain.time.values[0])[:16]} to {str(rain.time.values[-1])[:16]} UTC"
    return [f"{rain.name} in mm, on {sizes}.", CAUTION]


def mean_scores(scores: xr.Dataset) -> xr.Dataset:
    """Return each model's mean scores, under the scores' own names."""
    names = {f"mean_{name}": name for name in cross_validation.SCORES if name in scores}
    return scores[list(names)].rename(names)


def scores_legend(scores: xr.Dataset) -> str:
    hours = int(scores.step_hours.min())
    legend = (
        f"Lower is better. crps (mm) and brier score the rain in {counted(hours, 'hour')} within 500 km of the centre, "
        f"averaged over {counted(int((scores.step_hours == hours).sum()), 'storm')}."
    )
    if "total_crps" in scores:
        n_storms = int(scores.total_observed.count())
        legend += f" Totals are of {counted(n_storms, 'storm')}; their coverage should be 0.9."
    return legend


SUMMARIES: dict[str, Callable[[Any], list[str]]] = {
    fitting.KIND: fit_lines,
    simulation.KIND: rain_lines,
    cross_validation.KIND: lambda scores: [
        mean_scores(scores).to_dataframe().to_string(float_format="{:.4g}".format),
        scores_legend(scores),
    ],
}
