"""One picture of rainfall hazard, from gauges, cyclones and climate runs together."""

from dtc.hazard.change_factors import change
from dtc.hazard.cyclone_days import split
from dtc.hazard.cyclone_levels import cyclones
from dtc.hazard.design_table import table
from dtc.hazard.observed_depth import rarity
from dtc.hazard.return_levels import levels

__all__ = ["change", "cyclones", "levels", "rarity", "split", "table"]
