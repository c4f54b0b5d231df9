"""Cross-validation of the cyclone model on held-out storms."""
