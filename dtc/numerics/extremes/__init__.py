"""Kernels of the peaks-over-threshold model: the generalised Pareto distribution and its spatial MCMC samplers."""
