"""Updating a study's optimiser from its stored results."""
