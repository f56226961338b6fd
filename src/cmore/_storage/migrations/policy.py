"""Steps between the versions of a policy's content."""

from typing import Any

import numpy as np

from cmore._storage.migrations.tree import add_fields, records

# The fields that version 3 added to a policy of each kind and to its records, as files hold them.
NEW_IN_3: dict[str, dict[str, Any]] = {
    "linear": {"layout": None},
    "network": {
        "layout": None,
        "search_layers": None,
        "input_range": None,
        "feasible": None,
        "goals": None,
        "start_layers": None,
        "planner": None,
        "output_range": None,
        "seam_reach": None,
    },
}

# Version 3 neither aligned nor checked frames, and took a dict's second frame for sensors.
_NEW_IN_4: dict[str, dict[str, Any]] = {
    "ObjectEncoder": {"tolerances": None, "typical": np.empty(0)},
    "DictLayout": {"most_frames": 1},
}


def name_the_kind(content: dict[str, Any]) -> None:
    """Version 1 had linear policies only."""
    content["kind"] = "linear"


def add_limits_and_layouts(content: dict[str, Any]) -> None:
    """Version 2 had no targets, limits or constraints, and no dict observations."""
    add_fields(content, NEW_IN_3)
    drop_wide_draws(content)
    content.update(NEW_IN_3[content["kind"]])


def drop_wide_draws(tree: Any) -> None:
    """Version 2 drew some candidates as widely as at the start, and kept the first σ for that."""
    for record in records(tree):
        if record["$class"] == "Guide":
            del record["first_spread"]


def name_the_roles(content: dict[str, Any]) -> None:
    """Version 3 knew a process by its position, and picked a network's draws by a model of its own.

    That model is left out: the next update fits the outcome model, which has taken over its job.
    """
    add_fields(content, _NEW_IN_4)
    if content["kind"] != "network":
        content["on_keypoints"] = None
        return
    del content["guide"]
    if feasible := content["feasible"]:
        feasible["choices"] = np.zeros(len(feasible["start"]), int)
    if goals := content["goals"]:
        goals.update(target_high=goals["target"], direction=np.zeros(len(goals["target"]), int))
    content["network"] = {
        "$class": "NetworkSearch",
        "layers": content.pop("search_layers"),
        "seam_reach": content.pop("seam_reach"),
        "is_guided": False,
    }
    content["model"] = None
    if (planner := content["planner"]) is None:
        return
    objective = planner["objective"]
    roles = _roles(planner, content["goals"])
    content["model"] = {
        "$class": "OutcomeModel",
        "params": {
            "$class": "ParamScale",
            "affine": planner["params"],
            "choices": np.zeros(len(content["factor"]), int),
        },
        "contexts": planner["contexts"],
        "processes": list(map(_process, roles, unstacked(objective["processes"]))),
        "safe": objective["safe"],
        "unsafe": objective["unsafe"],
        "stretch": np.ones(len(content["factor"])),
        "trials": 0,
    }
    content["planner"] = {
        "$class": "Planner",
        "optimises": bool(objective["n_targets"] or objective["has_reward"]),
        "caution": 0.0,
        "risk": 0.5,
        "proof": 0.0,
        "spacing": 0.0,
        "extrapolates": False,
    }


def unstacked(stack: dict[str, Any]) -> list[dict[str, Any]]:
    """The posteriors of version 3's stack, each without the points that padded it."""
    posteriors = []
    for i, level in enumerate(stack["level"].tolist()):
        n = np.count_nonzero(stack["inverse"][i].diagonal())
        own = {name: stack[name][i] for name in ("centre", "lengths", "variances")}
        own |= {name: stack[name][i, :n] for name in ("points", "weights")}
        own |= {"inverse": stack["inverse"][i, :n, :n], "spread": float(stack["scale"][i])}
        flat = {"fall": np.zeros(len(own["centre"]) - 1), "shift": None, "is_product": False}
        posteriors.append({"$class": "Posterior", "level": level, **own, **flat})
    return posteriors


def _roles(planner: dict[str, Any], goals: dict[str, Any]) -> list[tuple[str, int | None, float]]:
    """The role, outcome and unit of each position: targets, reward, mins, maxes and failure."""
    keys, roles = ("target", "target_column", "tolerance"), list[tuple[str, int | None, float]]()
    declared = enumerate(np.column_stack([goals[key] for key in keys]))
    for used in np.column_stack([planner[key] for key in keys]):  # some of them, in their order
        j = next(j for j, row in declared if np.array_equal(row, used, equal_nan=True))
        roles.append(("outcome", j, float(used[2])))
    roles += [("reward", None, 1.0)] * bool(planner["objective"]["has_reward"])
    for role, edges in (("min", goals["low"]), ("max", goals["high"])):
        roles += [(role, j, 1.0) for j in np.flatnonzero(np.isfinite(edges)).tolist()]
    return [*roles, ("failure", None, 1.0)]


def _process(role: tuple[str, int | None, float], posterior: dict[str, Any]) -> dict[str, Any]:
    named = dict(zip(("role", "outcome", "unit"), role, strict=True))
    unknown = {"warp": None, "noise": 0.0, "width": None}
    unfitted = {"hyperparameters": np.empty(0), "next_steps": np.empty(0)}
    return {"$class": "OutcomeProcess", "posterior": posterior, **named, **unknown, **unfitted}


STEPS = {1: name_the_kind, 2: add_limits_and_layouts, 3: name_the_roles}
