"""The default and the published cyclone rain models, and their common interface."""
