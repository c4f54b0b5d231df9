"""Fusion results in a few numbers and words, for the commands, the report and `dtc.summary`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.cluster.chains import LOOSE_LIMITS, convergence_summary
from dtc.fusion.fitting import SUSPECT_SDS, unpack
from dtc.fusion.model.sampling import FAR, UNLIKE
from dtc.fusion.prediction.maps import maps_at
from dtc.io.provenance import settings_of
from dtc.messages import counted, listed


def fitted_maps(fit: xr.DataTree) -> xr.Dataset:
    problem = unpack(fit)[1]
    stored = problem.grid
    space, shape = tuple(map(str, stored["model"].dims[-2:])), stored["model"].shape[-2:]
    return maps_at(problem, np.arange(shape[0] * shape[1]), space, shape).assign_coords(stored.coords)


def counts(fit: xr.DataTree) -> dict[str, Any]:
    model = fit["maps"].to_dataset()["model"]
    cells = int(model.notnull().any(model.dims[:-2]).sum())
    return {"n_maps": int(np.prod(model.shape[:-2])), "n_cells": cells, "n_stations": fit["stations"].sizes["station"]}


def size_in_words(fit: xr.DataTree) -> str:
    maps, cells, stations = map(counted, counts(fit).values(), ("map", "cell", "station"))
    return f"{maps} of {cells} to {stations}"


def sizes(maps: xr.Dataset) -> dict[str, Any]:
    known = maps["truth"].notnull().values
    bias, rmse, flags = (maps[name].values[known] for name in ("bias", "error_rmse", "extrapolated"))
    return {
        "units": maps["bias"].units,
        "mean_bias": float(bias.mean(dtype=float)),
        "median_error_rmse": float(np.median(rmse)),
        "largest_error_rmse": float(rmse.max()),
        "extrapolated_share": float(np.mean(flags & (FAR | UNLIKE) > 0)),
    }


def errors_in_words(maps: xr.Dataset, variant: str) -> str:
    found = sizes(maps)

    def amount(key: str) -> str:
        return f"{abs(found[key]):.3g} {found['units'].replace(' day-1', ' a day')}".strip()

    words = (
        f"On average the model is {amount('mean_bias')} too {'high' if found['mean_bias'] > 0 else 'low'}. Its root "
        f"mean square error is {amount('median_error_rmse')} at the median place, and at most "
        f"{amount('largest_error_rmse')}."
    )
    if variant == "paper":
        return f"{words} In the paper's model these follow the field's roughness, not the stations."
    if found["extrapolated_share"] >= 0.005:
        words += f" {found['extrapolated_share']:.0%} of places are extrapolated: far from or unlike the stations."
    return words


def suspects(fit: xr.DataTree) -> pd.DataFrame:
    """Return each suspect station's worst reading and its count of suspect readings, the worst station first."""
    rows = fit["stations"].to_dataset()[["value", "model", "surprise", "suspect"]].to_dataframe().reset_index()
    rows = rows[rows.suspect > 0].sort_values("surprise", key=abs, ascending=False, na_position="first")
    found = rows.drop_duplicates("station").set_index("station").drop(columns="suspect")
    return found.assign(readings=rows.station.value_counts())


def suspects_in_words(fit: xr.DataTree) -> str:
    found = suspects(fit)
    if found.empty:
        return "No station is suspect."
    items = []
    for name, row in found.iterrows():
        when = f" on {str(row.time)[:16].removesuffix(' 00:00')}" if "time" in found else ""
        size = f"{abs(row.surprise):.1f} standard deviations too {'high' if row.surprise > 0 else 'low'}"
        size = "impossible" if np.isnan(row.surprise) else size
        items.append(f"{name} ({row.value:.5g}{when}, {size}; model {row.model:.5g})")
    how_many = counted(len(found), "suspect station")
    return f"{how_many}, over {SUSPECT_SDS:g} standard deviations from the expected value: {listed(items, 12)}."


def fit_lines(fit: xr.DataTree) -> list[str]:
    verdict = convergence_summary(fit, LOOSE_LIMITS)[0]
    errors = errors_in_words(fitted_maps(fit), settings_of(fit)["variant"])
    return [f"Fitted {size_in_words(fit)}. {verdict}", errors, suspects_in_words(fit)]


def maps_lines(maps: xr.Dataset) -> list[str]:
    return [errors_in_words(maps, settings_of(maps)["fit"]["variant"])]


def scores_of(result: xr.Dataset) -> pd.DataFrame:
    """Return a validation's scores, with a row for each model. Older results lack the common standard errors."""
    errors = ["crps_mean_se", "crps_difference", "crps_difference_se"] if "crps_mean_se" in result else ["crps_gap_se"]
    return result[["crps", *errors, "rmse", "coverage", "rank_correlation"]].to_dataframe()


def scores_in_words(result: xr.Dataset) -> str:
    return (
        f"Cross-validated {counted(result.n_readings, 'reading')} in {counted(result.n_cells, 'cell')}. A lower CRPS "
        "is better; coverage should be near 0.9. The rank correlation compares the error map with the held-out errors."
    )


def validation_lines(result: xr.Dataset) -> list[str]:
    return [scores_of(result).to_string(float_format="{:.4g}".format, na_rep="-"), scores_in_words(result)]


SUMMARIES: dict[str, Callable[[Any], list[str]]] = {
    "fusion_fit": fit_lines,
    "fusion_maps": maps_lines,
    "fusion_validation": validation_lines,
}
