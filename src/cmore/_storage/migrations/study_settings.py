"""A version 2 study's settings, as version 3 holds them.

Version 2 kept the problem twice, in the settings and in the start's checkpoint, each time together
with the stand-ins for missing readings. It knew a variable by its name alone. Version 3 keeps the
problem once, the stand-ins apart, and gives each variable an id.

Names are compared here as version 2 compared them, whatever later releases do.
"""

import io
import json
import sqlite3
import unicodedata
import zlib
from functools import lru_cache
from typing import Any

import numpy as np


def define_functions(db: sqlite3.Connection) -> None:
    """Make the conversions below available to SQL."""
    db.create_function("declared_problem", 1, _declared_problem)
    db.create_function("variables", 2, _variables)
    db.create_function("imputation", 1, _imputation)
    db.create_function("start_imputation", 1, lambda problem: _start_imputation(db, problem))


def _declared_problem(text: str) -> str:
    problem = json.loads(text)
    sensors = [sensor | {"typical": None, "origin": 0.0} for sensor in problem["sensors"]]
    return json.dumps(problem | {"sensors": sensors, "recent": []})


def _imputation(text: str) -> str | None:
    problem = json.loads(text)
    entries = [
        {"typical": sensor["typical"], "origin": sensor["origin"], "recent": recent}
        for sensor, recent in zip(problem["sensors"], problem["recent"], strict=False)
    ]
    return json.dumps(entries) if entries else None


def _start_imputation(db: sqlite3.Connection, problem: str) -> str | None:
    """Until the first update no start is saved, as the optimiser is still at it."""
    if _imputation(problem) is None:
        return None
    query = "SELECT npz FROM main.saved WHERE name = 'start' OR name GLOB 'start.*' ORDER BY name"
    if data := b"".join(part for (part,) in db.execute(query).fetchall()):
        with np.load(io.BytesIO(zlib.decompress(data))) as archive:
            problem = json.loads(archive["header"].tobytes())["content"]["extra"]["problem"]
    return _imputation(problem)


@lru_cache(maxsize=2)  # an old study's views call this in every transaction
def _variables(problem_text: str, layouts_text: str) -> str | None:
    problem, layouts = json.loads(problem_text), json.loads(layouts_text)
    if not layouts:
        return None
    today = {
        "params": [parameter["name"] for parameter in problem["parameters"]],
        "frame": problem["array_shape"] if problem["frame"] else [],
        "sensors": [sensor["name"] for sensor in problem["sensors"]],
        "choices": [sensor["choices"] for sensor in problem["sensors"]],
        "outcomes": problem["outcome_names"],
    }
    registry = _Registry()
    current = registry.layout(today)  # first, so that today's spelling is the one that is kept
    earlier = [registry.layout(layout) for layout in layouts]
    for old, layout in zip(layouts, earlier, strict=True):
        for key, value in old["past"].items():
            registry.add_past(layout, key, value)
    if any(layout["frame"] for layout in (current, *earlier)):
        registry.names["frame.0"] = [problem["frame"] or "frame"]  # its name was not kept
    return json.dumps({"names": registry.names, "current": current, "earlier": earlier})


class _Registry:
    """Gives one id to each name of each kind."""

    def __init__(self) -> None:
        self.names: dict[str, list[Any]] = {}
        self._ids: dict[str, dict[Any, str]] = {}

    def layout(self, old: dict[str, Any]) -> dict[str, Any]:
        sensors = self._distinct_ids("sensor", old["sensors"])
        return {
            "params": self._distinct_ids("param", old["params"]),
            "frame": "frame.0" if old["frame"] else None,
            "frame_shape": old["frame"],
            "sensors": sensors,
            "choices": {
                sensor: [self._id(sensor, _choice_key(choice), choice) for choice in choices]
                for sensor, choices in zip(sensors, old["choices"], strict=True)
                if choices
            },
            "outcomes": self._distinct_ids("outcome", old["outcomes"]),
            "past": {},
            "last_trial": old.get("last_trial", 0),
            "last_result": old.get("last_result", 0),
        }

    def add_past(self, layout: dict[str, Any], key: str, value: Any) -> None:
        """Version 2 did not say whether a past value is a parameter's or a sensor's."""
        kinds = [kind for kind in ("param", "sensor") if key in self._ids[kind]]
        is_number = isinstance(value, float)
        for kind in kinds or ("param", "sensor"):
            id_ = self._id(kind, key, key)
            if id_ in layout[f"{kind}s"] or (kind == "param" and not is_number):
                continue
            if value is None or is_number:
                layout["past"][id_] = value
            else:
                layout["choices"][id_] = [self._id(id_, _choice_key(value), value)]
                layout["past"][id_] = 0.0

    def _distinct_ids(self, kind: str, names: list[str]) -> list[str]:
        """A rename could leave a name twice in a layout, of which version 2 read the last."""
        self._ids.setdefault(kind, {})
        keys = [_name_key(name) for name in names]
        last = {key: i for i, key in enumerate(keys)}
        return [
            self._id(kind, key if last[key] == i else object(), name)
            for i, (key, name) in enumerate(zip(keys, names, strict=True))
        ]

    def _id(self, kind: str, key: Any, name: Any) -> str:
        ids = self._ids.setdefault(kind, {})
        id_ = ids.setdefault(key, f"{kind}.{len(ids)}")
        self.names.setdefault(id_, [name])
        return id_


def _name_key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).lstrip("'").casefold()


def _choice_key(choice: Any) -> str | float:
    try:
        return float(str(choice))
    except ValueError:
        return _name_key(str(choice))
