"""Each kind of hazard result in a few lines, for the command line and `dtc.summary`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from dtc.hazard.climate_change import factors
from dtc.hazard.climate_change.summaries import change_lines
from dtc.hazard.cyclone_rain import levels as cyclone_levels
from dtc.hazard.cyclone_rain.summaries import gauge_lines, hazard_lines
from dtc.hazard.design.summaries import SUMMARIES as DESIGN
from dtc.hazard.design.summaries import levels_frame

SUMMARIES: dict[str, Callable[[Any], list[str]]] = {
    **DESIGN,
    factors.KIND: change_lines,
    cyclone_levels.KIND: partial(hazard_lines, tabulate=levels_frame),
    "gauges": gauge_lines,
}
