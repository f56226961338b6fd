"""Changing a study's past or its problem, and learning the trials again."""
