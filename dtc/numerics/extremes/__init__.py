"""Kernels of the return-level model: the generalised Pareto distribution and its spatial samplers."""
