"""What screening found, with each suspect amount beside its neighbours' rain."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dtc.messages import counted
from dtc.report.elements import DATA, MODEL, Block, Picture, Section, Table, panels
from dtc.screening.findings import DROP, REVIEW
from dtc.screening.summaries import frame_of, tally

_MOST_DRAWN, _MOST_LISTED, _MOST_UNFOLDED = 4, 200, 10


def screening_section(table: xr.Dataset) -> Section:
    rows, title = frame_of(table), "Screening of the gauges"
    checked = f"Screening checked {counted(table.attrs['n_stations'], 'gauge')}"
    if not len(rows):
        return Section(title, [f"{checked}, and nothing looks wrong."])
    dropped, doubtful = (rows[rows.action == action] for action in (DROP, REVIEW))
    fate = {1: "The fit left them out.", 0: "This fit kept them."}.get(table.attrs.get("is_applied", -1), "")
    sentences = [f"{checked}."]
    sentences += [f"The errors to drop are {tally(dropped)}. {fate}"] if len(dropped) else ["Nothing is to be dropped."]
    sentences += [f"Doubtful values stay in until you review them: {tally(doubtful)}."] if len(doubtful) else []
    blocks: list[Block] = [" ".join(sentences)]

    compared = rows[np.isfinite(table.neighbour_mm.values).any(1)]
    drawn = compared.groupby("action").head(_MOST_DRAWN).head(2 * _MOST_DRAWN)
    if len(drawn):
        figure, axes = panels(len(drawn), _MOST_DRAWN, 2.4, 2.3)
        for ax, row in zip(axes, drawn.itertuples(), strict=True):
            _draw(ax, row, table.isel(finding=row.Index))
        figure.supxlabel("Distance from the gauge (km)", fontsize=9)
        figure.supylabel("Rain (mm)", fontsize=9)
        caption = (
            "The findings that matter most. The diamond is the suspect amount, and the dots are the neighbours' "
            "largest within a day of it. For a longer span, all are the largest of its months."
        )
        blocks.append(Picture.of(figure, caption))
    shown = rows.set_index("station").rename(columns={"precip_mm": "mm", "effect_percent": "effect (%)"})
    caption = "The findings. The effect is how much they raise the 100-year depth in a fit to that gauge alone."
    columns = ["start", "end", "mm", "action", "effect (%)", "evidence"]
    return Section(title, [*blocks, Table.of(shown[columns], caption, len(rows) > _MOST_UNFOLDED, _MOST_LISTED)])


def _draw(ax: Axes, row: Any, finding: xr.Dataset) -> None:
    ax.plot(finding.neighbour_km, finding.neighbour_mm, "o", color=MODEL, markersize=4, clip_on=False)
    ax.plot(0, row.precip_mm, "D", color=DATA, clip_on=False)
    when = row.start if row.start == row.end else f"{row.start[:7]} to {row.end[:7]}"
    ax.set_title(f"{row.station}\n{when}\n{row.check}: {row.action}", fontsize=8)
    ax.set_ylim(bottom=0)
