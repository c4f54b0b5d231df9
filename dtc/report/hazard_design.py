"""The sections for design tables and rarities."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from dtc.hazard.design.points import point_names
from dtc.hazard.design.summaries import circumstances, conditions, depth_frame, rarity_frame, rarity_in_words
from dtc.hazard.design.table import PARTIAL
from dtc.io.cf.durations import duration_name
from dtc.report.elements import Block, Picture, Section, Table, panels

_MOST_DRAWN = 4


def curves(levels: xr.Dataset, unit: str = "mm") -> list[Picture]:
    """Draw depth against return period, and against duration, for levels at points."""
    levels = levels.dropna("station", how="all", subset=["return_level"])
    axes_of = [pair for pair in (("period", "duration"), ("duration", "period")) if levels.sizes[pair[0]] > 1]
    shown = levels.isel(station=slice(_MOST_DRAWN)).compute()
    if not axes_of or not shown.sizes["station"]:
        return []
    figure, axes = panels(len(axes_of) * shown.sizes["station"], 2, 4.7, 3.0, sharey="row")
    unused = iter(axes)
    for row, name in enumerate(point_names(shown)):
        for along, across in axes_of:
            ax = next(unused)
            _draw(ax, shown.isel(station=row), along, across)
            ax.set(title=name[:50], ylabel=f"Depth ({unit})")
    for ax in axes:
        ax.set_ylim(bottom=0)
    caption = "Depth-duration-frequency curves of the partial-duration series, with 95% credible intervals"
    caption += " for the lowest and highest curve." if max(levels.sizes[across] for _, across in axes_of) > 2 else "."
    if levels.sizes["station"] > _MOST_DRAWN:
        caption += f" The first {_MOST_DRAWN} points are drawn."
    return [Picture.of(figure, caption)]


def _draw(ax: Axes, levels: xr.Dataset, along: str, across: str) -> None:
    names = {"duration": duration_name, "period": "{:g} y".format}
    count = levels.sizes[across]
    colours = colormaps["viridis"](np.linspace(0.0, 0.8, count)[::-1])
    for index in reversed(range(count)):
        one = levels.isel({across: index})
        label = names[across](one[across].item())
        ax.plot(one[along], one.return_level, "o-", ms=3, color=colours[index], label=label)
        if index in (0, count - 1):
            bounds = one.return_level_lower, one.return_level_upper
            ax.fill_between(one[along], *bounds, color=colours[index], alpha=0.15, lw=0)
    ax.set(xscale="log", xlabel="Return period" if along == "period" else "Duration")
    ticks = levels[along].values[:: 1 + levels.sizes[along] // 9].tolist()
    ax.set_xticks(ticks, [names[along](tick) for tick in ticks])
    ax.minorticks_off()
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
    ax.grid(alpha=0.25)


def leading(levels: xr.Dataset) -> xr.Dataset:
    """Select one day and 100 years, or else the longest duration and period."""
    usual = {"duration": 24.0, "period": 100.0}
    present = {dim: one for dim, one in usual.items() if dim in levels.dims}
    return levels.sel({dim: one if one in levels[dim] else float(levels[dim].max()) for dim, one in present.items()})


def _depth(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:.0f}"


def _tables(table: xr.Dataset) -> list[Table]:
    """Make one table for each point and definition if the points are few, so that depths fit a narrow screen."""
    frame = depth_frame(table)
    if table.sizes["station"] > _MOST_DRAWN:
        return [Table.of(frame, "Every point's depths.", folded=True)]
    return [
        Table.of(rows.droplevel(["point", "definition"]), f"{point}: {definition} depths ({table.unit.item()}).")
        for (point, definition), rows in frame.groupby(level=["point", "definition"], sort=False)
    ]


def table_section(table: xr.Dataset) -> Section:
    table = table.compute()
    partial, unit = table.sel(definition=PARTIAL), table.unit.item()
    blocks: list[Block] = [*curves(partial, unit), conditions(table), *_tables(table)]
    first, answer = leading(partial.isel(station=[0])), None
    if first.return_level.count():
        depth, lower, upper = (_depth(first[f"return_level{end}"].item()) for end in ("", "_lower", "_upper"))
        answer = (
            f"At {point_names(first)[0]}, the rain in {first.duration_name.item()} that is exceeded once in "
            f"{first.period.item():g} years{circumstances(table)} is {depth} {unit} (95% interval {lower} to {upper})."
        )
    return Section("Design depths", blocks, answer)


def rarity_section(rarity: xr.Dataset) -> Section:
    rarity = rarity.compute()
    table = Table.of(rarity_frame(rarity), "The partial-duration return period of this depth, and its AEP.")
    return Section("How rare a depth is", [table], rarity_in_words(rarity))
