"""Return levels of daily rain from gauges, after Cooley, Nychka and Naveau (2007)."""

from dtc.extremes.comparison import compare
from dtc.extremes.fitting import fit
from dtc.extremes.generator import generate
from dtc.extremes.prediction import predict
from dtc.extremes.sensitivity_runs import sensitivity
from dtc.extremes.settings import Settings
from dtc.extremes.station_fits import stations
from dtc.extremes.threshold_diagnostics import thresholds
from dtc.extremes.validation import validate

__all__ = ["Settings", "compare", "fit", "generate", "predict", "sensitivity", "stations", "thresholds", "validate"]
