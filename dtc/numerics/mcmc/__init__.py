"""Convergence diagnostics, and the MCMC steps that several samplers share."""
