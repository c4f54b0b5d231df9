"""Kernels of the analogue model: its occurrence and intensity samplers, regressions and copula."""
