"""Where and how work runs. Only `connect` is public."""

from dtc.cluster.client import connect

__all__ = ["connect"]
