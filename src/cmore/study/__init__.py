"""The durable study: one SQLite file."""

from cmore.study.store.database import ConflictError
from cmore.study.study import Study
from cmore.study.trial import Trial

__all__ = ["ConflictError", "Study", "Trial"]
