"""A fit or its maps in a few numbers and words, for the command line and the report."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.fusion.fitting import SUSPECT_SDS, unpack
from dtc.fusion.model.sampling import FAR, UNLIKE
from dtc.fusion.prediction.maps import maps_at
from dtc.messages import counted, listed


def fitted_maps(fit: xr.DataTree) -> xr.Dataset:
    study = unpack(fit)[1]
    stored = study.grid
    space, shape = tuple(map(str, stored["model"].dims[-2:])), stored["model"].shape[-2:]
    return maps_at(study, np.arange(shape[0] * shape[1]), space, shape).assign_coords(stored.coords)


def counts(fit: xr.DataTree) -> dict[str, Any]:
    model = fit["maps"].to_dataset()["model"]
    cells = int(model.notnull().any(model.dims[:-2]).sum())
    return {"n_maps": int(np.prod(model.shape[:-2])), "n_cells": cells, "n_stations": fit["stations"].sizes["station"]}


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
        f"On average the model is {amount('mean_bias')} too {'high' if found['mean_bias'] > 0 else 'low'}. Its error "
        f"(root mean square) is {amount('median_error_rmse')} at the median place, and at most "
        f"{amount('largest_error_rmse')}."
    )
    if variant == "paper":
        return f"{words} In the paper's model these follow the field's roughness, not the stations."
    if found["extrapolated_share"] >= 0.005:
        words += f" {found['extrapolated_share']:.0%} of places are far from every station, or unlike them."
    return words


def suspects(fit: xr.DataTree) -> pd.DataFrame:
    """Each suspect station's worst reading, the worst first, and how many of its readings are suspect."""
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
        size = (
            "impossible"
            if np.isnan(row.surprise)
            else f"{abs(row.surprise):.1f} standard deviations too {'high' if row.surprise > 0 else 'low'}"
        )
        items.append(f"{name} ({row.value:.5g}{when}, {size}; model {row.model:.5g})")
    how_many = counted(len(found), "suspect station")
    return f"{how_many}, over {SUSPECT_SDS:g} standard deviations from the rest: {listed(items, 12)}."


SUMMARIES: dict[str, Callable[[Any], list[str]]] = {}
