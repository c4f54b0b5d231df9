"""Statistical downscaling of daily rain from the circulation, after Bopp, Shaby, Forest and Mejia (2020)."""

from dtc.analogues.fitting import fit
from dtc.analogues.prediction.nearest_days import nearest
from dtc.analogues.prediction.simulation import simulate
from dtc.analogues.settings import Settings
from dtc.analogues.synthetic import generate
from dtc.analogues.validation.cross_validation import validate

__all__ = ["Settings", "fit", "generate", "nearest", "simulate", "validate"]
