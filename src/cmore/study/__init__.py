"""The durable study: one SQLite file."""

from cmore.study.store.database import ConflictError
from cmore.study.store.trials import Trial
from cmore.study.study import Study

__all__ = ["ConflictError", "Study", "Trial"]
