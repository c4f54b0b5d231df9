"""Pairing a gridded field with station readings, in space, time and units."""
