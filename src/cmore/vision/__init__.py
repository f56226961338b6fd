"""Frames to a few numbers, learned with no labels. docs/encoder.md describes the stages."""
