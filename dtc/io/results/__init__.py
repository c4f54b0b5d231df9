"""Save and open results, with locks and checkpoints."""
