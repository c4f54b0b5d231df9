"""One picture of rainfall hazard, from gauges, cyclones and climate runs together."""

from dtc.hazard.change_factors import change
from dtc.hazard.cyclone_days import split
from dtc.hazard.cyclone_levels import cyclones

__all__ = ["change", "cyclones", "split"]
