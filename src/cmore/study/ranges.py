"""The former path of `checks.contexts`, until nothing imports it."""

from cmore.study.checks.contexts import ContextRanges as Ranges

__all__ = ["Ranges"]
