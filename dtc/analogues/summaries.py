"""A simulation's results in plain words, for the command line and the report alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.messages import counted
from dtc.numerics.typing import Floats

_MOST_NOVEL_SHARE, _ABSURD_NOVELTY = 0.5, 8.0


def novelty_in_words(novelty: Floats) -> str:
    share = (novelty > 1).sum() / max(np.isfinite(novelty).sum(), 1)
    return f"{share:.0%} of the days are novel: no fitted day lies within the cutoff for analogues."


def novelty_problems(novelty: Floats) -> list[str]:
    problems = []
    if lacking := int(np.isnan(novelty).sum()):
        problems.append(
            f"Much of a field is missing on {counted(lacking, 'day')}, whose rain is therefore missing too."
        )
    if absurd := int((novelty > _ABSURD_NOVELTY).sum()):
        problems.append(
            f"The fields of {counted(absurd, 'day')} are nothing like any that was fitted, and the rain may be absurd. "
            f"Look for bad values where `novelty` is over {_ABSURD_NOVELTY:g}."
        )
    if (novelty > 1).mean() > _MOST_NOVEL_SHARE:
        problems.append("Most days are unlike any that was fitted, so the rain is extrapolated. Treat it with caution.")
    return problems


def changes(result: xr.Dataset) -> pd.DataFrame:
    """For each basin, the largest first."""
    table = result[[name for name in result.data_vars if "max_change" in str(name)]].to_dataframe()
    return table.sort_values("area", ascending=False, kind="stable").astype(float).round(1)


def change_in_words(result: xr.Dataset) -> str:
    table = changes(result)
    row = table.iloc[0]

    def amount(name: str) -> str:
        return f"{row[name]:+z.0f}% (95% interval {row[f'{name}_lower']:+z.0f}% to {row[f'{name}_upper']:+z.0f}%)"

    if np.isnan(row["max_change"]):
        return "Too few seasons have their fields for a change to be given."
    largest = ", the largest basin" * (len(table) > 1)
    words = f"Over {row.name}{largest}, the season's wettest day changes by {amount('max_change')}, "
    words += f"{result.change_periods}."
    if np.isfinite(row.get("model_max_change", np.nan)):
        words += f" The climate model's own rain changes by {amount('model_max_change')}."
    return words


SUMMARIES: dict[str, Callable[[Any], list[str]]] = {}
