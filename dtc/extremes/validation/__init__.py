"""Cross-validation, model comparison and threshold diagnostics."""
