"""Frames to a few numbers, learned with no labels. docs/cameras.md describes the stages."""
