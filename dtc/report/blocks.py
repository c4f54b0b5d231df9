"""What a page is made of. Everything here is plain text, which the template escapes."""

import base64
import html
import io
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, MODEL, DATA, FAINT = "#1c2530", "#0072b2", "#d55e00", "#8a949e"  # Okabe and Ito's blue and vermilion
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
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
        figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight", metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode(), caption, figure)

    def _repr_html_(self) -> str:
        words = html.escape(self.caption)
        image = f'<img alt="{words}" style="max-width: 100%" src="data:image/png;base64,{self.png}">'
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


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:.1f}".removesuffix(".0") if abs(value) >= 10 else f"{value:.4g}"


Block = str | Picture | Table


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]
    answer: str | None = None  # in plain words, for the top of the page

    def named(self, name: str) -> "Section":
        """To tell it from others of its kind on the page."""
        return Section(f"{self.title}: {name}", self.blocks, self.answer and f"{name}: {self.answer}")


def panels(count: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure with this many axes, each of this size in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]
