"""Folds and scores for held-out predictions, whatever the model."""
