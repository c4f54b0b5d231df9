"""The hierarchical model: priors, posterior, durations, trends and return levels."""
