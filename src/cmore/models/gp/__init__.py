"""Gaussian processes: the kernel, the fit and the posterior."""
