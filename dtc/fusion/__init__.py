"""Bias and error maps of a gridded model, by Bayesian data fusion with stations. After Paci and Gelfand."""

from dtc.fusion.fitting import fit
from dtc.fusion.prediction.maps import predict
from dtc.fusion.settings import Settings
from dtc.fusion.synthetic import generate
from dtc.fusion.validation.cross_validation import validate

__all__ = ["Settings", "fit", "generate", "predict", "validate"]
