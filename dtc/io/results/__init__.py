"""Saving and opening results, with locks and checkpoints."""
