"""Steps between the versions of a checkpoint's content, in which a record is a dict."""

import math
from typing import Any

import numpy as np

from cmore._storage.migrations import policy
from cmore._storage.migrations.tree import add_fields, records

# The fields that version 3 added to records that no policy holds, as files hold them.
_NEW_IN_3: dict[str, dict[str, Any]] = {
    "Survey": {"untrained": 0, "processes": [], "network_leads": False}
}


def _count_apart_from_the_history(content: dict[str, Any]) -> None:
    """Version 1 had batches of one size, no outcomes, no guards, and always its whole history."""
    if content["policy"] is not None:
        policy.name_the_kind(content["policy"])
    content["updates"] = len(content["history"]["update"])
    content["used"] = content["updates"] * content["batch_size"]
    content["screen"] = content["lookout"] = None
    for record in list(records(content)):
        if record["$class"] == "Rollouts":
            record["outcomes"] = np.empty((len(record["rewards"]), 0))
        for field in ("_projection", "_chosen", "_fits"):
            if field in record:
                record[field.lstrip("_")] = record.pop(field)


def _add_limits_and_layouts(content: dict[str, Any]) -> None:
    """Version 2 had no targets, limits or constraints, no dicts, and no screen for frames."""
    if content["policy"] is not None:
        policy.add_limits_and_layouts(content["policy"])
    add_fields(content["state"], policy.NEW_IN_3 | _NEW_IN_3)
    _add_the_composite_process(content["state"])
    content["frames"], content["outcome_names"] = None, []
    if content["optimizer"] == "GlobalCMORE":
        _keep_pixels_for_cells(content)


def _keep_pixels_for_cells(content: dict[str, Any]) -> None:
    """Version 2 pooled frames to 2,000 cells and kept them all. Version 3 keeps finer, newer ones.

    Learned rollouts keep their features, and their frames only if those were not pooled. Waiting
    ones get their cells' means, enlarged, and the encoder's review waits for sharp frames.
    """
    memory, watch = content["state"]["memory"], content["state"]["watch"]
    memory["frames"] = np.empty(0)
    if watch is None:
        return
    height, width = [side for side in watch["frame"] if side >= 6][:2]
    channels, most = math.prod(watch["frame"]) // (height * width), min(height, width) // 2
    cell = min(math.ceil(math.sqrt(height * width / 2000)), most)
    pixel = max(1, min(round(math.sqrt(height * width / 9000)), most))
    if (learned := memory["rollouts"]["contexts"]).dtype.names:
        memory["rollouts"]["contexts"] = learned["sensors"].copy()
        if cell == 1:
            memory["frames"] = learned["cells"][-3000:].copy()
    if cell > 1:
        watch["review"] = max(watch["review"], watch["told"] + 150)
    if (waiting := content["waiting"]["contexts"]).dtype.names:
        rows, columns = (np.arange(0, side, pixel) // cell for side in (height, width))
        pixels = waiting["cells"][:, :channels, rows][..., columns]
        kinds = [("pixels", pixels.dtype, pixels.shape[1:]), ("sensors", waiting.dtype["sensors"])]
        new = content["waiting"]["contexts"] = np.empty(len(waiting), kinds)
        new["pixels"], new["sensors"] = pixels, waiting["sensors"]


def _add_the_composite_process(state: Any) -> None:
    """The ensemble's new member is unfitted, and its errors are the first member's and some."""
    for record in list(records(state)):
        if record["$class"] == "Committee":
            blank: dict[str, Any] = {
                "$class": "CompositeProcess",
                "processes": [],
                "posteriors": None,
                "score": None,
            }
            order = [*range(len(record["shares"])), 0]
            record["models"], record["shares"] = (
                [*record["models"], blank],
                np.append(record["shares"], 0),
            )
            record["errors"] = record["errors"][np.ix_(order, order)]
            record["errors"][-1, -1] *= 1.3


def _share_one_outcome_model(content: dict[str, Any]) -> None:
    """Version 3 fitted failures twice and the latest rollouts alone, and did not count asks.

    The next update fits the outcome model afresh, and picks its rollouts among all that are kept.
    """
    if content["policy"] is not None:
        policy.name_the_roles(content["policy"])
    content["asked"] = content["used"] + len(content["waiting"]["rewards"])
    add_fields(state := content["state"], {"Posterior": {"shift": None, "is_product": False}})
    if content["optimizer"] != "GlobalCMORE":
        return
    del state["processes"]
    state["attempts"] = {"$class": "Attempts", "rows": state.pop("hazard")["attempts"]}
    state["memory"]["is_fitted"] = np.ones(len(state["memory"]["misses"]), bool)
    state.update(model=None, live=content["used"], growth=1.0, last_plan=None)
    state.update(vectors=None, projection=None)
    none = {"numbers": np.empty(0, int), "contexts": np.empty(0), "params": np.empty(0)}
    state["pending"] = {"$class": "Pending", "lost": np.empty(0), "last": None, **none}
    blank = {name: np.empty((0, 0)) for name in ("contexts", "params", "outcomes")}
    rollouts = {"$class": "Rollouts", "rewards": np.empty(0), **blank}
    state["aside"] = {"$class": "SetAside", "rollouts": rollouts, "total": 0, "in_a_row": 0}
    state["former"] = None
    for record in list(records(state["committee"])):
        if record["$class"] == "CompositeProcess" and (stack := record.pop("posteriors")):
            for process, fitted in zip(record["processes"], policy.unstacked(stack), strict=True):
                process["posterior"] = fitted


STEPS = {
    1: _count_apart_from_the_history,
    2: _add_limits_and_layouts,
    3: _share_one_outcome_model,
}
