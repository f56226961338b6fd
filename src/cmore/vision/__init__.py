"""Frames to a few numbers, learned with no labels. docs/method.md describes the stages."""
