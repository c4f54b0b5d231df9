"""Numerical code that takes arrays and returns arrays. It uses NumPy, SciPy, numba and scikit-learn, and no files."""
