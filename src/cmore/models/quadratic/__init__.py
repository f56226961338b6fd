"""Quadratic reward models: C-MORE's, with its estimators, and two for the ensemble."""
