"""Self-contained HTML reports, from saved results alone."""

from dtc.report.page import render, write

__all__ = ["render", "write"]
