"""Paths, URLs and file systems, and the opening of stored arrays."""
