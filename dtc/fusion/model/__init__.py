"""The default and the published error models, and their common interface."""
