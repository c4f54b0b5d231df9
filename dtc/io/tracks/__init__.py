"""Cyclone tracks, from best-track archives and synthetic catalogues."""
