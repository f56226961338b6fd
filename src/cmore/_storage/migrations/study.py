"""Steps between the versions of a study, each run inside the caller's write transaction."""

import sqlite3
from collections.abc import Callable

STEPS: dict[int, Callable[[sqlite3.Connection], None]] = {}
