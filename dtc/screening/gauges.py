"""The two ways in: `dtc.screen`, which lists the findings, and the opening of screened gauges for a fit."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.io.gauges.netcdf import CELL_SIZES
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput, gauges_from
from dtc.io.provenance import inputs_of, public_call, stamp
from dtc.io.results.single_files import ROW_NUMBERS, TABLE_DIMS
from dtc.keywords import keywords_of, taken
from dtc.messages import InputError, note, warn
from dtc.screening.checks import review_table
from dtc.screening.findings import DROP, KEEP, REVIEW
from dtc.screening.review import ReviewInput, dropped_steps, read_review, without_steps
from dtc.screening.summaries import KIND, findings_in_words, frame_of, tally

GROUP = "screening"  # of a fit
# A doubtful value that moves its gauge's depth by fewer per cent is only noted. True extremes often reach the first.
_WARNED_PERCENT, _WARNED_EXTREME_PERCENT = 5.0, 15.0


@public_call(GAUGE_READING)
def screen(gauges: GaugeInput, **reading: Any) -> xr.Dataset:
    """Check gauge records for errors, and list each finding with its effect on that gauge's 100-year depth.

    Nothing is changed. A fit removes the rows whose action is "drop": its own, or those of this table if it is
    given as `review`. Sub-daily records are checked at their own step.

    Parameters
    ----------
    gauges : path, list of paths or xarray.Dataset
        The records, as `dtc.open_gauges` takes or returns them. With coordinates, neighbours check each other.

    Returns
    -------
    xarray.Dataset
        Along `finding`: `station`, `start`, `end`, `precip_mm`, `check`, `evidence`, `effect_percent` and `action`
        ("drop", "review" or "keep"), with drops first and then by effect. `neighbour_km` and `neighbour_mm` give the
        rain nearby. Saved as .csv, it is the review table.

    Examples
    --------
    >>> gauges, _ = dtc.extremes.generate(stations=3, years=20)
    >>> gauges = gauges.compute()
    >>> gauges.precip[0, 100] = 999
    >>> first = dtc.screen(gauges).isel(finding=0)
    >>> first.precip_mm.item(), first.check.item(), first.action.item()
    (999.0, 'code', 'drop')
    """
    opened = gauges_from(gauges, reading | {"day_starts": 0}, daily=False)
    table = review_table(opened).assign_attrs({TABLE_DIMS: "finding", ROW_NUMBERS: 0})
    return stamp(table, KIND, settings=json.loads(opened.attrs["dtc_settings"]), inputs=inputs_of(opened))


@dataclass(frozen=True)
class Screening:
    """How a fit screens its gauges.

    Parameters
    ----------
    screen : bool, default True
        Check the gauges for errors, as `dtc.screen` does. The default variant then drops the near-certain errors,
        and the paper's only warns of them.
    review : path, xarray.Dataset or pandas.DataFrame, optional
        A review table from `dtc.screen`, edited as you see fit. Exactly its rows whose action is "drop" are
        removed, in either variant.
    """

    screen: bool = True
    review: ReviewInput | None = None


SCREENING = keywords_of(Screening)


def screened_gauges(
    source: GaugeInput, options: dict[str, Any], drops: bool, daily: bool = True
) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """Open the gauges for a fit, and return them with the fit's group of findings, if it has one.

    The keywords of `GAUGE_READING` and `SCREENING` are removed from `options`. Unless `drops`, the screen only warns.
    """
    reading, how = taken(options, GAUGE_READING), Screening(**taken(options, SCREENING))
    if how.review is not None and not how.screen:
        raise InputError("--review applies a screening, so it cannot go with --no-screen. Leave one out.")
    review, sources = (None, []) if how.review is None else read_review(how.review, reading.get("date_order"))
    groups: dict[str, xr.Dataset] = {}

    def cleaned(gauges: xr.Dataset) -> xr.Dataset:
        # The cells of an analysis are interpolated, so they neither err nor confirm each other as gauges do.
        if not how.screen or (review is None and CELL_SIZES[0] in gauges.coords):
            return gauges
        table = review_table(gauges)
        if review is not None:
            table = _as_reviewed(table, review)
        is_applied = drops or review is not None
        groups[GROUP] = table.assign_attrs(is_applied=int(is_applied))
        _tell(table, is_applied, review is not None)
        return without_steps(gauges, dropped_steps(gauges, frame_of(table))) if is_applied else gauges

    gauges = gauges_from(source, reading, daily, cleaned)
    if sources:
        gauges.attrs["dtc_inputs"] = json.dumps(inputs_of(gauges) + sources)
    return gauges, groups


def _as_reviewed(table: xr.Dataset, review: pd.DataFrame) -> xr.Dataset:
    """Give the findings the user's actions, and add the user's own drops. What the user left out stays in."""

    def spans(rows: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([rows.station.str.lstrip("'0"), rows.start, rows.end])

    found = frame_of(table)
    review = review.sort_values("action", kind="stable")  # of two rows for one span, the drop counts
    review = review[~spans(review).duplicated()]
    actions = pd.Series(review.action.to_numpy(), spans(review)).reindex(spans(found)).to_numpy(object)
    if len(unlisted := found[pd.isna(actions) & (found.action == DROP)]):
        warn(
            f"--review does not list {tally(unlisted)} that screening would drop, so they stay in: "
            f"{findings_in_words(unlisted)}. If the records have changed, screen them again."
        )
    table["action"] = table.action.copy(data=np.where(pd.isna(actions), found.action.replace(DROP, REVIEW), actions))
    added = review[(review.action == DROP) & ~spans(review).isin(spans(found))]
    added = added.assign(check="user", evidence="A row of the review table.")
    size = len(found)
    table = table.pad(finding=(0, len(added)))
    for name in added:
        table[name] = table[name].copy(data=np.append(table[name].values[:size], added[name]).astype(object))
    return table


def _tell(table: xr.Dataset, is_applied: bool, is_reviewed: bool) -> None:
    rows = frame_of(table)
    dropped, doubtful, kept = (rows[rows.action == action] for action in (DROP, REVIEW, KEEP))
    if len(dropped) and is_reviewed:
        note(f"Dropped {tally(dropped)}, as --review asks.")
    elif len(dropped) and is_applied:
        warn(
            f"Screening dropped {tally(dropped)} as near-certain errors: {findings_in_words(dropped)}. To overrule "
            "it, edit the table of `dtc screen` and give that as --review, or give --no-screen."
        )
    elif len(dropped):
        warn(
            f"Screening found near-certain errors ({tally(dropped)}), which this fit keeps: "
            f"{findings_in_words(dropped)}. To drop them, give the table of `dtc screen` as --review."
        )
    if len(doubtful):
        limit = np.where(doubtful.check.isin(["unsupported", "largest"]), _WARNED_EXTREME_PERCENT, _WARNED_PERCENT)
        # Among several sound gauges, some gauge's largest value always matters to it.
        limit[(doubtful.check == "largest").to_numpy() & (table.attrs["n_stations"] > 1)] = np.inf
        is_of_a_span = doubtful.check.isin(["level", "weekend", "duplicate", "discordant"])
        matters = (doubtful.effect_percent.abs() >= limit) | is_of_a_span
        ordered = pd.concat([doubtful[matters], doubtful[~matters]])
        (warn if matters.any() else note)(
            f"Screening kept {tally(doubtful)} for review: {findings_in_words(ordered)}. `dtc screen` gives "
            "the evidence."
        )
    if len(largest := kept[kept.check == "largest"]) and not is_reviewed:
        note(f"The largest values that screening could not check are kept: {findings_in_words(largest)}.")
