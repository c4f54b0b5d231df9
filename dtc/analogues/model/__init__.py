"""The default and the published daily rain models, and their common interface."""
