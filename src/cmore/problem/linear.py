"""One linear constraint on the parameters, as the user wrote it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cmore.problem import entries
from cmore.problem.printing import format_exact
from cmore.problem.readings import header_key

_KEYS = ("sum", "equals", "min", "max")


class Constraint(NamedTuple):
    """`min` <= the sum of each parameter times its weight <= `max`, in the user's units."""

    name: str
    weights: tuple[tuple[str, float], ...]
    min: float = -math.inf
    max: float = math.inf

    @staticmethod
    def parse(name: str, entry: object, parameters: Sequence[str]) -> Constraint:
        """From its table, given the parameters' names."""
        key = f"constraints.{name}"
        fields = entries.table(key, entry, _KEYS, '{ sum = ["a", "b"], equals = 1 }')
        if ("equals" in fields) == ("min" in fields or "max" in fields):
            got = ", ".join(fields) or "no keys"
            raise ValueError(f"{key}: expected a sum with either equals, or min and max, got {got}")
        if "equals" in fields:
            low = high = entries.number(f"{key}.equals", fields["equals"])
        else:
            low, high = entries.limits(key, fields)
        return Constraint(name, _weights(f"{key}.sum", fields.get("sum"), parameters), low, high)

    def is_broken(self, values: Mapping[str, float], slack: float) -> bool:
        """Whether parameters by name miss it by more than `slack` times the size of its terms."""
        terms = [weight * values[name] for name, weight in self.weights]
        total, margin = sum(terms), slack * sum(map(abs, terms))
        return bool(total < self.min - margin or total > self.max + margin)

    def __str__(self) -> str:
        """As a formula: `2 a - b <= 5`."""
        terms = []
        for name, weight in self.weights:
            size = "" if abs(weight) == 1 else f"{format_exact(abs(weight))} "
            terms.append(f"{'-' if weight < 0 else '+'} {size}{name}")
        total = " ".join(terms).removeprefix("+ ")
        low, high = format_exact(self.min), format_exact(self.max)
        if self.min == self.max:
            return f"{total} = {low}"
        if self.max == math.inf:
            return f"{total} >= {low}"
        return f"{total} <= {high}" if self.min == -math.inf else f"{low} <= {total} <= {high}"


def _weights(key: str, terms: object, parameters: Sequence[str]) -> tuple[tuple[str, float], ...]:
    if isinstance(terms, Mapping):
        pairs = [(name, entries.number(f"{key}.{name}", weight)) for name, weight in terms.items()]
    else:
        pairs = [(name, 1.0) for name in terms] if isinstance(terms, list | tuple) else []
    known, weights = {header_key(name): name for name in parameters}, {}
    for label, weight in pairs:
        if (name := known.get(header_key(str(label)))) is None:
            raise entries.mistake(key, f"names of parameters ({', '.join(parameters):.200})", label)
        if name in weights:
            raise entries.mistake(
                key, f"each name once (for a weight, write {{ {name} = 2 }})", terms
            )
        weights[name] = weight
    if not any(weights.values()):
        raise entries.mistake(
            key, 'names such as ["a", "b"], or weights as { a = 2, b = -1 }', terms
        )
    return tuple((name, weight) for name, weight in weights.items() if weight)
