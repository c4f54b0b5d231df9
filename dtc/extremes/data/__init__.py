"""From gauge records to peaks over a threshold, and their covariates."""
