"""Ensembles of tropical-cyclone rain from a track, after Kleiber, Sain, Madaus and Harr (2020)."""

from dtc.cyclones.data.vortex_tracker import track
from dtc.cyclones.fitting import fit
from dtc.cyclones.prediction.simulation import simulate
from dtc.cyclones.settings import Settings
from dtc.cyclones.synthetic import generate
from dtc.cyclones.validation.cross_validation import validate

__all__ = ["Settings", "fit", "generate", "simulate", "track", "validate"]
