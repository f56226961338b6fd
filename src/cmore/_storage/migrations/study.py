"""Older studies. A step runs inside the caller's transaction, so it happens whole or not at all.

No step touches `trials` or `saved`, so no frame is copied. Each table that a version changes is
defined once, as a query on the tables before it: the step stores its result, and `VIEWS` shows it
without writing, which is how an old study is read until something is added to it.
"""

import json
import sqlite3

from cmore._storage.migrations import study_settings

# table: its columns, and its rows from version 1
_SECOND = {
    "settings": (
        "seed INTEGER NOT NULL, problem TEXT NOT NULL, layouts TEXT NOT NULL",
        "SELECT field(json, 'seed') AS seed, plain_problem(json) AS problem, '[]' AS layouts "
        "FROM main.settings",
    ),
    "tally": (
        "revision INTEGER NOT NULL, edition INTEGER NOT NULL, used INTEGER NOT NULL, "
        "due INTEGER NOT NULL, updates INTEGER NOT NULL, failed INTEGER NOT NULL, "
        "dropped INTEGER NOT NULL, outcomes INTEGER NOT NULL, low REAL, high REAL, faintest REAL",
        "SELECT 0 AS revision, used AS edition, used, field(json, 'batch_size') AS due, "
        "used / field(json, 'batch_size') AS updates, failed, 0 AS dropped, 0 AS outcomes, "
        "low, high, faintest FROM main.tally, main.settings",
    ),
    "results": (
        "position INTEGER PRIMARY KEY, trial INTEGER NOT NULL UNIQUE REFERENCES trials, "
        "reward REAL, dropped INTEGER NOT NULL, ran BLOB, outcomes BLOB",
        "SELECT position, trial, reward, 0 AS dropped, NULL AS ran, NULL AS outcomes "
        "FROM main.results",
    ),
    "readings": (
        "trial INTEGER PRIMARY KEY REFERENCES trials, sensors BLOB NOT NULL",
        "SELECT 0 AS trial, NULL AS sensors WHERE 0",
    ),
    "amendments": (
        "trial INTEGER NOT NULL REFERENCES trials, time TEXT NOT NULL, "
        "old_status TEXT NOT NULL, old_reward REAL, status TEXT NOT NULL, reward REAL",
        "SELECT 0 AS trial, 0 AS time, 0 AS old_status, 0 AS old_reward, 0 AS status, 0 AS reward "
        "WHERE 0",
    ),
    "history": (
        "number INTEGER PRIMARY KEY, json TEXT NOT NULL",
        "SELECT 0 AS number, NULL AS json WHERE 0",
    ),
}


def _to_second(db: sqlite3.Connection) -> None:
    _define_functions(db)
    for table, (columns, rows) in _SECOND.items():
        db.execute(f"CREATE TABLE new_{table} ({columns})")
        db.execute(f"INSERT INTO new_{table} {rows}")
    for table in _SECOND:
        db.execute(f"DROP TABLE IF EXISTS {table}")
        db.execute(f"ALTER TABLE new_{table} RENAME TO {table}")


def _define_functions(db: sqlite3.Connection) -> None:
    db.create_function("field", 2, lambda text, key: json.loads(text)[key])
    db.create_function("plain_problem", 1, _plain_problem)


def _plain_problem(text: str) -> str:
    settings = json.loads(text)
    problem = {
        "version": 1,
        "parameters": [{"name": name} for name in settings["names"]],
        "sensors": [{"name": name, "choices": []} for name in settings["context_names"]],
        "frame": None,
        "array_shape": settings["context_shape"],
        "outcome_names": [],
        "minimize": False,
        "is_plain": True,
        "recent": [],
        "eight_bit": len(settings["context_shape"]) in (2, 3),
    }
    return json.dumps(problem)


# table: its columns, and its rows from version 2, whose tables' names start with {old}
_THIRD = {
    "settings": (
        "seed INTEGER NOT NULL, problem TEXT NOT NULL, variables TEXT, "
        "imputation TEXT, start_imputation TEXT",
        "SELECT seed, declared_problem(problem) AS problem, "
        "variables(problem, layouts) AS variables, imputation(problem) AS imputation, "
        "start_imputation(problem) AS start_imputation FROM {old}settings",
    ),
    "state": (
        "revision INTEGER NOT NULL, policy_version INTEGER NOT NULL, used INTEGER NOT NULL, "
        "due INTEGER NOT NULL, updates INTEGER NOT NULL, failed INTEGER NOT NULL, "
        "dropped INTEGER NOT NULL, n_outcomes INTEGER NOT NULL, last_unsafe INTEGER NOT NULL, "
        "retry_at INTEGER NOT NULL, failure TEXT, low REAL, high REAL, least_peak REAL",
        "SELECT revision, edition AS policy_version, used, due, updates, failed, dropped, "
        "outcomes AS n_outcomes, 0 AS last_unsafe, 0 AS retry_at, NULL AS failure, low, high, "
        "faintest AS least_peak FROM {old}tally",
    ),
    "provenance": (
        "trial INTEGER PRIMARY KEY REFERENCES trials, asked_at TEXT, request_id TEXT, source TEXT",
        "SELECT 0 AS trial, NULL AS asked_at, NULL AS request_id, NULL AS source WHERE 0",
    ),
    "pending": (
        "trial INTEGER PRIMARY KEY REFERENCES trials",
        "SELECT id AS trial FROM main.trials WHERE id NOT IN (SELECT trial FROM main.results)",
    ),
    "results": (
        "position INTEGER PRIMARY KEY, trial INTEGER NOT NULL UNIQUE REFERENCES trials, "
        "reward REAL, failed INTEGER NOT NULL, dropped INTEGER NOT NULL, ran BLOB, outcomes BLOB, "
        "corrections TEXT, told_at TEXT",
        "SELECT position, trial, reward, reward IS NULL AND dropped != 1 AS failed, dropped, ran, "
        "outcomes, NULL AS corrections, NULL AS told_at FROM {old}results",
    ),
    "amendments": (
        "trial INTEGER NOT NULL REFERENCES trials, time TEXT NOT NULL, old_status TEXT NOT NULL, "
        "old_reward REAL, status TEXT NOT NULL, reward REAL, changes TEXT",
        "SELECT *, NULL AS changes FROM {old}amendments",
    ),
}


def _to_third(db: sqlite3.Connection) -> None:
    study_settings.define_functions(db)
    for table, (columns, rows) in _THIRD.items():
        db.execute(f"CREATE TABLE new_{table} ({columns})")
        db.execute(f"INSERT INTO new_{table} {rows.format(old='main.')}")
    db.execute("DROP TABLE tally")
    for table in _THIRD:
        db.execute(f"DROP TABLE IF EXISTS {table}")
        db.execute(f"ALTER TABLE new_{table} RENAME TO {table}")
    db.execute(
        "CREATE UNIQUE INDEX requests ON provenance (request_id) WHERE request_id IS NOT NULL"
    )


# table: the columns that version 4 added, and their types. They are NULL in the rows so far.
_FOURTH = {
    "state": {"previewed": "INTEGER", "written_by": "TEXT"},
    "provenance": {"forecast": "TEXT"},
}
_ANNOTATIONS = {  # the columns of the table that it added
    "trial": "INTEGER PRIMARY KEY REFERENCES trials",
    "note": "TEXT",
    "corrections": "TEXT",
    "shape": "TEXT",
    "array": "BLOB",
}


def _to_fourth(db: sqlite3.Connection) -> None:
    for table, columns in _FOURTH.items():
        for column, kind in columns.items():
            db.execute(f"ALTER TABLE {table} ADD COLUMN {column} {kind}")
    db.execute(f"CREATE TABLE annotations ({', '.join(map(' '.join, _ANNOTATIONS.items()))})")


def _view_third(db: sqlite3.Connection, old: str = "main.") -> None:
    for table, columns in _FOURTH.items():
        db.execute(f"CREATE TEMP VIEW {table} AS SELECT *, {_nulls(columns)} FROM {old}{table}")
    db.execute(f"CREATE TEMP VIEW annotations AS SELECT {_nulls(_ANNOTATIONS)} WHERE 0")


def _nulls(columns: dict[str, str]) -> str:
    return ", ".join(f"NULL AS {column}" for column in columns)


def _view_second(db: sqlite3.Connection, old: str = "main.") -> None:
    study_settings.define_functions(db)
    for table, (_, rows) in _THIRD.items():
        name = f"third_{table}" if table in _FOURTH else table
        db.execute(f"CREATE TEMP VIEW {name} AS {rows.format(old=old)}")
    _view_third(db, "third_")


def _view_first(db: sqlite3.Connection) -> None:
    _define_functions(db)
    for table, (_, rows) in _SECOND.items():
        name = table if table in ("readings", "history") else f"second_{table}"
        db.execute(f"CREATE TEMP VIEW {name} AS {rows}")
    _view_second(db, "second_")


STEPS = {1: _to_second, 2: _to_third, 3: _to_fourth}
VIEWS = {1: _view_first, 2: _view_second, 3: _view_third}  # each shows its version as today's
