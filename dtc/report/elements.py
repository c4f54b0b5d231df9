"""The parts of a page: sections, figures and tables. All text here is plain, and the template escapes it."""

import base64
import html
import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

INK, MODEL, DATA, FAINT = "#1c2530", "#0072b2", "#d55e00", "#8a949e"  # Okabe and Ito's blue and vermilion
CRPS = "The continuous ranked probability score (CRPS) extends the absolute error to ensembles. Lower is better."
_DPI, _PIXELS_AN_INCH = 130, 100  # as drawn and as shown, so that the text of all figures has one size
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=[MODEL, "#e69f00", "#009e73", "#cc79a7"]),
    "figure.constrained_layout.h_pad": 0.08,
    "axes.titley": 1.0,  # otherwise every layout measures all ticks again, to place the title
    "legend.frameon": False,
    "text.parse_math": False,  # a station's name may hold dollar signs
    "text.usetex": False,
}


@dataclass(frozen=True)
class Picture:
    """A figure of a report, which a notebook displays. `figure` is the Matplotlib figure, to change or save."""

    png: str = field(repr=False)
    caption: str
    figure: Figure = field(repr=False, compare=False)

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode(), caption, figure)

    @property
    def width(self) -> int:
        """The width in pixels, on a page that has room for it."""
        return int.from_bytes(base64.b64decode(self.png[:32])[16:20]) * _PIXELS_AN_INCH // _DPI

    def _repr_html_(self) -> str:
        words = html.escape(self.caption)
        source = f"data:image/png;base64,{self.png}"
        image = f'<img alt="{words}" width="{self.width}" style="max-width: 100%" src="{source}">'
        return f"<figure>{image}<figcaption>{words}</figcaption></figure>"


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    caption: str
    folded: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str, folded: bool = False, most: int = 500) -> "Table":
        shown = frame.head(most).reset_index()
        if len(frame) > most:
            caption += f" The first {most} of {len(frame):,} rows are shown."
        rows = [[_cell(value) for value in row] for row in shown.itertuples(index=False)]
        return cls([str(name) for name in shown], rows, caption, folded)


def posterior_table(fit: xr.DataTree, caption: str, folded: bool = False) -> Table:
    """Tabulate each parameter's posterior mean and standard deviation, with its convergence diagnostics."""
    table = fit["convergence"].to_dataset().to_dataframe()
    draws = fit["posterior"].to_dataset()[table.index.tolist()]
    table.insert(0, "sd", draws.std().to_pandas())
    table.insert(0, "mean", draws.mean().to_pandas())
    return Table.of(table.astype(float).round({"ess_bulk": 0, "ess_tail": 0}), caption, folded)


def standing(own: float, others: Mapping[str, float]) -> str:
    """Say whether dtc has the lowest score, and if not, which baselines beat it."""
    better = [name for name, score in others.items() if score < own]
    return f"So dtc scores worse than {' and '.join(better)}." if better else "So dtc scores best."


def per_cent(share: float) -> str:
    """Format a share to open a sentence. A share above zero is never written as 0%."""
    return "Under 1%" if 0 < share < 0.01 else f"{share:.0%}"


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:.1f}".removesuffix(".0") if abs(value) >= 10 else f"{value:.4g}"


Block = str | Picture | Table


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]
    answer: str | None = None  # the main finding in plain words, which opens the section or the page


def panels(count: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` axes, each of this size in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]
