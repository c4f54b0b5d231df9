"""Gridded rain and atmospheric fields."""
