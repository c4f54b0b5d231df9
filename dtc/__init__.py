"""Rainfall hazard with honest uncertainty.

The public names are those here and those in each model package's `__all__`. They are imported on first use, so that
the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtc.messages import DtcWarning, InputError
from dtc.version import __version__

if TYPE_CHECKING:
    from dtc import analogues, cyclones, extremes, fusion, hazard, report
    from dtc.cli.jobs.running import run_job
    from dtc.cluster.client import connect
    from dtc.io.gauges.reader import open_gauges
    from dtc.io.grids.reader import open_grid
    from dtc.io.results.outputs import open_result, save
    from dtc.io.tracks.reader import open_tracks
    from dtc.report.plain_text import summary
    from dtc.screening.gauges import screen

__all__ = [
    "DtcWarning",
    "InputError",
    "__version__",
    "analogues",
    "connect",
    "cyclones",
    "extremes",
    "fusion",
    "hazard",
    "open_gauges",
    "open_grid",
    "open_result",
    "open_tracks",
    "report",
    "run_job",
    "save",
    "screen",
    "summary",
]

_HOMES = {
    "connect": "dtc.cluster.client",
    "open_gauges": "dtc.io.gauges.reader",
    "open_grid": "dtc.io.grids.reader",
    "open_result": "dtc.io.results.outputs",
    "open_tracks": "dtc.io.tracks.reader",
    "run_job": "dtc.cli.jobs.running",
    "save": "dtc.io.results.outputs",
    "screen": "dtc.screening.gauges",
    "summary": "dtc.report.plain_text",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"dtc.{name}")
    raise AttributeError(f"module 'dtc' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
