"""Ensembles of tropical-cyclone rain from a track, after Kleiber, Sain, Madaus and Harr (2020)."""

from dtc.cyclones.fitting import fit
from dtc.cyclones.generator import generate
from dtc.cyclones.settings import Settings
from dtc.cyclones.simulation import simulate
from dtc.cyclones.tracking import track
from dtc.cyclones.validation import validate

__all__ = ["Settings", "fit", "generate", "simulate", "track", "validate"]
