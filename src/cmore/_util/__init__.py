"""Argument checks, array shapes, random streams, lazy imports and per-process settings."""
