"""The durable study, and readers for the files that people bring to it."""

from cmore.study.database import ConflictError
from cmore.study.study import Study, Trial

__all__ = ["ConflictError", "Study", "Trial"]
