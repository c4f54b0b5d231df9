"""Daily rain from the circulation, today and in climate runs, after Bopp, Shaby, Forest and Mejia (2020)."""

from dtc.analogues.fitting import fit
from dtc.analogues.generator import generate
from dtc.analogues.listing import nearest
from dtc.analogues.settings import Settings
from dtc.analogues.simulation import simulate
from dtc.analogues.validation import validate

__all__ = ["Settings", "fit", "generate", "nearest", "simulate", "validate"]
