"""Write a network policy's controller as Python text that needs NumPy alone.

The text is the source of the very modules that the library runs, and the controller's data.
"""

from __future__ import annotations

import textwrap
from dataclasses import fields, is_dataclass, replace

import numpy as np

from cmore._util.source import embed, module_text
from cmore.models import affine, params
from cmore.models.gp import kernel, posterior, stack
from cmore.models.networks import mlp
from cmore.models.outcomes import misses, model, objective
from cmore.models.wide import projection
from cmore.policy import controller, decision, planner, region, seams, sqp, tradeoffs
from cmore.problem import goals
from cmore.problem.feasible import FeasibleSet

_MODULES = (
    *(goals, affine, params, projection, kernel, posterior, stack, model, misses, objective),
    *(mlp, region, seams, sqp, planner, tradeoffs, decision, controller),
)

# The modules are inside a function, so that their names meet no others.
_MEAN = """import warnings


def _controller():
{modules}
    return {controller}


CONTROLLER = _controller()


def _mean(row):
    inputs, findings = {inputs}
    decision = CONTROLLER.checked(CONTROLLER.decide(inputs[None])[0], inputs, findings)
    if decision.warns:
        outcomes = CONTROLLER.goals.names if CONTROLLER.goals else ()
        sensors = globals().get("INPUT_NAMES", ())
        cameras = list(globals().get("FRAMES") or {cameras})
        warnings.warn(decision.warning(outcomes, sensors, (), cameras), stacklevel=4)
    return decision.params
"""


def mean_source(own: controller.Controller, encoder: str | None, cameras: list[str]) -> str:
    """Text that defines `_mean(row)`. `encoder` is text that defines `_encode(row)`.

    Its warnings take names from the module's `INPUT_NAMES` and `FRAMES`, if it has them.
    """
    feasible = own.region.feasible
    return "".join(
        [
            encoder or "",
            feasible.source() if feasible else "",
            _MEAN.format(
                modules=textwrap.indent(module_text(*_MODULES), "    "),
                controller=_expression(_for_predicting(own)),
                inputs="_encode(row)" if encoder else "row, []",
                cameras=cameras,
            ),
        ]
    )


def _for_predicting(own: controller.Controller) -> controller.Controller:
    """The controller without what only draws and forecasts need, which may take megabytes."""
    own = replace(own, network=controller.NetworkSearch(seam_reach=own.network.seam_reach))
    if own.model is None or not (own.planner or own.model.projection):
        return replace(own, model=None)
    if own.planner is None:
        return replace(own, model=replace(own.model, processes=()))
    used = own.objective()
    limited = [own.model.find(model.OUTCOME, each.outcome) for each in used.limits]
    needed = {*used.scored, *used.limits, *limited}
    processes = (replace(each, warp=None) for each in own.model.processes if each in needed)
    return replace(own, model=replace(own.model, processes=tuple(processes)))


def _expression(value: object) -> str:
    """Python that gives `value`: an array, a number, or a tuple or a dataclass of such."""
    if isinstance(value, np.ndarray):
        return embed(value)
    if isinstance(value, tuple):
        return "(" + "".join(f"\n    {_expression(item)}," for item in value) + "\n)"
    if isinstance(value, FeasibleSet):
        return "_projector()"
    if is_dataclass(value):
        name = "Goals" if isinstance(value, goals.Goals) else type(value).__name__
        return f"{name}({', '.join(_expression(getattr(value, f.name)) for f in fields(value))})"
    return repr(value.item() if isinstance(value, np.generic) else value)
