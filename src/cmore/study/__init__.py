"""The durable study: one SQLite file."""

from cmore.study.database import ConflictError
from cmore.study.study import Study
from cmore.study.trials import Trial

__all__ = ["ConflictError", "Study", "Trial"]
