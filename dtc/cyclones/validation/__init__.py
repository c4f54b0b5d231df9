"""Scores of held-out storms."""
