"""CMORE: the default update, the paper's update, and their scaling and pacing."""
