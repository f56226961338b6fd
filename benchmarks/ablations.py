"""Variants of `GlobalCMORE` that each take one part away, for budgets.py and scorecard.py."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

# name: {the dotted path of an attribute, under `cmore`: its value in the variant}
VARIANTS: dict[str, dict[str, Any]] = {
    "GlobalCMORE": {},
    "no-networks": {"models.networks.two_tower.TwoTowerModel.fitted": lambda self, *_: self},
    "no-quadratic": {"models.quadratic.exact.MAX_COEFFICIENTS": 0},
    "no-peak": {"models.quadratic.peak.MIN_ROLLOUTS": np.inf},
    "no-acquisition": {"optimizers.surrogate.network_update.MAX_UCB_PARAMS": 0},
}


@contextmanager
def applied(variants: Sequence[str]) -> Iterator[None]:
    """Patch the library with each variant: a name in `VARIANTS`, or `dotted.path=literal`."""
    with ExitStack() as stack:
        for variant in variants:
            path, is_literal, value = variant.partition("=")
            changes = {path: ast.literal_eval(value)} if is_literal else VARIANTS[variant]
            for path, value in changes.items():
                stack.enter_context(patch(f"cmore.{path}", value))
        yield
