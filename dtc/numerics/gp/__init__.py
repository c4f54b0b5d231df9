"""Gaussian processes: covariance functions, kriging and the Vecchia approximation."""
