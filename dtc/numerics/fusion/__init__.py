"""Kernels of the fusion model: its two samplers and its transforms."""
