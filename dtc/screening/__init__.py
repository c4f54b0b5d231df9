"""Quality control of gauge records: find likely errors, say what they do to the 100-year depth, and remove them."""
