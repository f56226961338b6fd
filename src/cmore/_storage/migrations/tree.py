"""Walk an archive's content, in which a record is a dict with its name as "$class"."""

import copy
from collections.abc import Iterator
from typing import Any


def records(tree: Any) -> Iterator[dict[str, Any]]:
    """Every record in `tree`, outermost first."""
    if isinstance(tree, dict):
        if "$class" in tree:
            yield tree
        tree = list(tree.values())
    if isinstance(tree, list):
        for item in tree:
            yield from records(item)


def add_fields(tree: Any, new_fields: dict[str, dict[str, Any]]) -> None:
    """Give each record in `tree` the fields and values that `new_fields` has under its name."""
    for record in list(records(tree)):
        record.update(copy.deepcopy(new_fields.get(record["$class"], {})))
