"""Ensembles of rain along a track."""
