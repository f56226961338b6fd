"""Steps between the versions of a checkpoint's content, in which a record is a dict."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cmore._storage.migrations.policy import name_the_kind


def _count_apart_from_the_history(content: dict[str, Any]) -> None:
    """Version 1 had batches of one size, no outcomes, no guards, and always its whole history."""
    if content["policy"] is not None:
        name_the_kind(content["policy"])
    content["updates"] = len(content["history"]["update"])
    content["used"] = content["updates"] * content["batch_size"]
    content["screen"] = content["lookout"] = None
    for record in list(_records(content)):
        if record["$class"] == "Rollouts":
            record["outcomes"] = np.empty((len(record["rewards"]), 0))
        for field in ("_projection", "_chosen", "_fits"):
            if field in record:
                record[field.lstrip("_")] = record.pop(field)


def _records(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        if "$class" in tree:
            yield tree
        tree = list(tree.values())
    if isinstance(tree, list):
        for item in tree:
            yield from _records(item)


STEPS = {1: _count_apart_from_the_history}
