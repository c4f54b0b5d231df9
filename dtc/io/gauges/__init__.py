"""Rain-gauge records and other station readings."""
