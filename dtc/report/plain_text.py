"""A few readable lines about any result, for a terminal or a notebook."""

import os
from collections.abc import Callable
from typing import Any

import xarray as xr

from dtc.analogues.summaries import SUMMARIES as ANALOGUES
from dtc.cyclones.summaries import SUMMARIES as CYCLONES
from dtc.extremes.summaries import SUMMARIES as EXTREMES
from dtc.fusion.summaries import SUMMARIES as FUSION
from dtc.hazard.summaries import SUMMARIES as HAZARD
from dtc.io.provenance import KIND, Result, inputs_of, warnings_of
from dtc.io.results.outputs import open_result
from dtc.io.storage.locations import PathLike
from dtc.io.summaries import SUMMARIES as INPUTS
from dtc.keywords import as_keywords, public
from dtc.messages import InputError, listed, recording

SUMMARIES: dict[str, Callable[[Any], list[str]]] = INPUTS | EXTREMES | CYCLONES | ANALOGUES | FUSION | HAZARD
_MOST_BYTES_COMPUTED = 200_000_000


class Text(str):
    """A string that a notebook or a prompt shows as lines, without quotes."""

    __repr__ = str.__str__


@public()
def summary(result: Result | PathLike) -> str:
    """Describe a result in a few lines: its main figures, its inputs and any warnings from its making.

    Parameters
    ----------
    result : xarray.Dataset, xarray.DataTree or path
        What any dtc function returned, or the path or URL at which it was saved. A lazy result of up to 200 MB is
        computed for the summary. Of a larger one, only the size is given.

    Returns
    -------
    str
        The lines. A notebook shows them as they are, and `print` shows them in a script.

    Examples
    --------
    >>> gauges, _ = dtc.extremes.generate(stations=5, years=20)
    >>> print(dtc.summary(gauges))
    Rain at 5 stations...
    """
    result = open_result(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(result, xr.Dataset | xr.DataTree) or KIND not in result.attrs:
        raise InputError("`summary` takes a whole result of a dtc function, or the path of one that was saved.")
    kind = result.attrs[KIND]
    is_large = isinstance(result, xr.Dataset) and result.nbytes > _MOST_BYTES_COMPUTED and _is_lazy(result)
    if kind in SUMMARIES and (kind in INPUTS or not is_large):
        with recording(silent=True):  # the stored warnings follow
            lines = SUMMARIES[kind](result if kind in INPUTS else result.compute())
    else:
        sizes = ", ".join(f"{dim} {size:,}" for dim, size in result.sizes.items())
        lines = [f"A result of the kind {kind}, with {listed(result.data_vars)} over {sizes}."]
        lines += [result.attrs["caution"]] if "caution" in result.attrs else []
    if names := [item["name"] for item in inputs_of(result)]:
        lines.append(f"Made from {listed(names, 4)}.")
    lines += [f"Warning: {as_keywords(message, {})}" for message in warnings_of(result)]
    return Text("\n".join(lines))


def _is_lazy(result: xr.Dataset) -> bool:
    return any(variable.chunks for variable in result.variables.values())
