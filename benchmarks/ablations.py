"""Variants of `GlobalCMORE` that each take one part away. ablation_table.py compares them."""

import ast
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

S = "optimizers.surrogate"


def unfitted(model: Any, *_: object) -> Any:
    return model


# name: {the dotted path of an attribute, under `cmore`: its value in the variant}
VARIANTS: dict[str, dict[str, Any]] = {
    "GlobalCMORE": {},
    "no-planner": {f"{S}.strategy.MAX_PLANNED_INPUTS": -1},
    "no-two-towers": {"models.networks.two_tower.TwoTowerModel.fitted": unfitted},
    "no-factored": {"models.networks.factored.FactoredModel.fitted": unfitted},
    "no-composite": {"models.outcomes.composite.CompositeProcess.fitted": unfitted},
    "no-quadratic": {"models.quadratic.exact.ExactQuadratic.fitted": unfitted},
    "no-peak": {"models.quadratic.peak.SinglePeak.fitted": unfitted},
    "no-seam-filter": {f"{S}.deployment.MAX_SEAM_INPUTS": 0},
    "no-acquisition": {"policy.acquisition.CANDIDATES": 1},
    "no-deployment-test": {
        f"{S}.deployment._beats": lambda *_: True,
        f"{S}.deployment.MIN_EXPLORED": 0,
    },
    "no-failure-model": {"models.outcomes.processes.MIN_FAILURES": np.inf},
    "no-novelty": {f"{S}.training.batch_novelty": lambda *_: 1.0},
    "no-crash-rules": {f"{S}.crashes.Z_LIKELY": np.inf},
    "no-crash-narrowing": {f"{S}.crashes.MAX_NARROWING": 0},
    "no-crash-rest": {f"{S}.network_strategy.MIN_SURVIVAL": 0},
    "no-insensitive-widening": {f"{S}.step_size.MAX_INSENSITIVE_GROWTH": 0},
    "no-noise-widening": {f"{S}.step_size.MAX_NOISE_GROWTH": 0},
    "no-late-noise-widening": {f"{S}.step_size.NOISE_WIDENING": 0},
    "no-travel-widening": {f"{S}.step_size.TRAVEL_WIDENING": 0},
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
