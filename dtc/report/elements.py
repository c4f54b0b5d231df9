"""What a page is made of. Everything here is plain text, which the template escapes."""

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
CRPS = "The CRPS is the mean error of a forecast that has a spread: lower is better."
_DPI, _PIXELS_AN_INCH = 130, 100  # as drawn, and as shown: so all figures' text is of one size
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=[MODEL, "#e69f00", "#009e73", "#cc79a7"]),
    "figure.constrained_layout.h_pad": 0.08,
    "axes.titley": 1.0,  # or every layout measures all ticks again, to find room for the title
    "legend.frameon": False,
    "text.parse_math": False,  # a station's name may hold dollar signs
    "text.usetex": False,
}


@dataclass(frozen=True)
class Picture:
    """A figure of a report. A notebook shows it; `figure` is Matplotlib's, to change or save."""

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
        """On a page that has room for it, in pixels."""
        return int.from_bytes(base64.b64decode(self.png[:32])[16:20]) * _PIXELS_AN_INCH // _DPI

    def _repr_html_(self) -> str:
        words = html.escape(self.caption)
        image = (
            f'<img alt="{words}" width="{self.width}" style="max-width: 100%" src="data:image/png;base64,{self.png}">'
        )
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
        caption += f" The first {most} of {len(frame):,} rows." * (len(frame) > most)
        rows = [[_cell(value) for value in row] for row in shown.itertuples(index=False)]
        return cls([str(name) for name in shown], rows, caption, folded)


def posterior_table(fit: xr.DataTree, caption: str, folded: bool = False) -> Table:
    table = fit["convergence"].to_dataset().to_dataframe()
    draws = fit["posterior"].to_dataset()[table.index.tolist()]
    table.insert(0, "sd", draws.std().to_pandas())
    table.insert(0, "mean", draws.mean().to_pandas())
    return Table.of(table.astype(float).round({"ess_bulk": 0, "ess_tail": 0}), caption, folded)


def standing(own: float, others: Mapping[str, float]) -> str:
    """Whether the model has the lowest score, which a row of numbers leaves the reader to work out."""
    better = [name for name, score in others.items() if score < own]
    return f"So dtc scores worse than {' and '.join(better)}." if better else "So dtc scores best."


def per_cent(share: float) -> str:
    """To open a sentence, and never 0% of something that exists."""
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
    answer: str | None = None  # in plain words; it opens the section, or the page


def panels(count: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure with this many axes, each of this size in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]
