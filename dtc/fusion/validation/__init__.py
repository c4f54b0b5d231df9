"""Scores at held-out stations, beside simple baselines."""
