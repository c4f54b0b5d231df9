"""Kernels of the cyclone rain model: polar grids, marginal distributions and rain fields."""
