"""Ensembles of daily rain from a reanalysis or a climate run."""
