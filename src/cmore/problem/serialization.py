"""A problem's fields as the JSON that a study stores, in every version."""

import json
from typing import Any

from cmore.problem.linear import Constraint
from cmore.problem.outcomes import Outcome
from cmore.problem.variables import Parameter, Sensor

VERSION = 3
_RECORDS: dict[str, Any] = {
    "parameters": Parameter,
    "sensors": Sensor,
    "outcome_specs": Outcome,
    "constraints": Constraint,
}


def dumps(fields: dict[str, Any], version: int = VERSION) -> str:
    """The JSON of a `Problem`'s fields."""
    records = {key: [each._asdict() for each in fields[key]] for key in _RECORDS if key in fields}
    return json.dumps({"version": version, **fields, **records})


def loads(text: str) -> dict[str, Any]:
    """Today's fields, from JSON of any version."""
    content = json.loads(text)
    if (version := content.pop("version")) > VERSION:
        raise ValueError(f"the problem has version {version}, which needs a newer cmore")
    for older in range(version, VERSION):
        _MIGRATIONS[older](content)
    fields = {key: _tuples(value) for key, value in content.items()}
    for key, record in _RECORDS.items():
        fields[key] = tuple(record(**entry) for entry in fields[key])
    return fields


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _to_version_2(content: dict[str, Any]) -> None:
    """Version 1 had no steps, targets, limits or constraints."""
    content["outcome_specs"] = [{"name": name} for name in content.pop("outcome_names")]
    content.update(has_reward=True, constraints=[], feasible_start=[])


def _to_version_3(content: dict[str, Any]) -> None:
    """Version 2 ignored the past values of a parameter that had been fixed, and had one frame."""
    content.update(once_varied=[], more_frames=[])


_MIGRATIONS = {1: _to_version_2, 2: _to_version_3}
