"""Names, ranges and kinds: the user's units to the optimiser's, and back."""

from cmore.problem.problem import Problem

__all__ = ["Problem"]
