"""A Gaussian process for each target and limit: their fit, and what they say of a setting."""
