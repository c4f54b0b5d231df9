"""Self-contained HTML reports, from saved results alone."""

from dtc.report.page import figures, render, write

__all__ = ["figures", "render", "write"]
