"""Scores of held-out days, beside simple baselines."""
