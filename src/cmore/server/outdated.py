"""Where a pending trial's settings no longer meet the problem, as after `cmore configure`."""

import math
from collections.abc import Iterator

from cmore._util.checks import Array
from cmore.answers.wording import listed
from cmore.problem import Problem, grids
from cmore.problem.variables import Parameter
from cmore.server.fields import choice_text, exact_text, range_text

_SLACK = 1e-6  # of the size of a constraint's terms: above the error with which draws meet it


def conflicts(problem: Problem, params: Array, bounds: Array | None) -> Iterator[str]:
    """A sentence for each rule that is broken. `bounds` are the ranges if the policy has them."""
    values = dict(zip(problem.names, params.tolist(), strict=True))
    for i, parameter in enumerate(problem.parameters):
        if bounds is not None:
            parameter = parameter._replace(low=bounds[i, 0], high=bounds[i, 1])
        if rule := _broken_rule(parameter, values[parameter.name]):
            yield f"{parameter.name} must now be {rule}."
    for constraint in problem.constraints:
        if constraint.is_broken(values, _SLACK):
            yield f"The settings must now meet {constraint.name}: {constraint}."


def _broken_rule(parameter: Parameter, value: float) -> str | None:
    if parameter.choices:
        allowed = (
            parameter.offered if parameter.value is None else [parameter.shown(parameter.value)]
        )
        return (
            None
            if parameter.shown(value) in allowed
            else listed(map(choice_text, allowed), last="or")
        )
    if parameter.value is not None:
        return None if value == parameter.value else exact_text(parameter.value)
    if value < parameter.low or value > parameter.high:
        return range_text(parameter.low, parameter.high)
    if parameter.step and grids.snap(parameter, value, math.floor) != grids.snap(
        parameter, value, math.ceil
    ):
        return (
            f"in steps of {exact_text(parameter.step)} from {exact_text(grids.origin(parameter))}"
        )
    return "a whole number" if parameter.integer and value % 1 > 0 else None
