"""Write a policy as Python text that needs NumPy alone."""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Features, Shape
from cmore._util.source import embed
from cmore._util.version import __version__
from cmore.policy.features import Polynomial, RadialBasis

_POLYNOMIAL = """
def _features(row):
    from itertools import combinations_with_replacement as products

    return np.array([np.prod(term) for k in range(1, {degree} + 1) for term in products(row, k)])
"""

_RADIAL_BASIS = """
CENTERS = {centers}


def _features(row):
    logits = -0.5 * np.sum((CENTERS - row) ** 2, axis=1) / {width!r} ** 2
    bumps = np.exp(logits - logits.max())
    return bumps / bumps.sum()
"""

_ACT = """import numpy as np

{mean}
{features}

def act(context):
    row = np.asarray(context, dtype=float).ravel()
    return {result}
"""

_MODULE = '''"""A policy written by cmore {version}: `predict(context)` gives its parameters."""

{act}

def predict(context):
    context = np.asarray(context, dtype=float)
    if context.shape != {shape} and (context.ndim > 1 or context.size != {size}):
        raise ValueError(f"context: expected shape {shape}, got shape {{context.shape}}")
    if not np.isfinite(context).all():
        raise ValueError("context: expected finite numbers")
    return act(context.reshape({shape}))
'''


def act_source(mean: str, features: Features | None, bounds: Array | None) -> str:
    """Text that defines `act(context)`, from text that defines `_mean(row)`.

    `row` is the flattened context as floats, or its `features`. `act` clips the mean to `bounds`.
    """
    result = "_mean(row)" if features is None else "_mean(_features(row))"
    if bounds is not None:
        mean, result = f"BOUNDS = {embed(bounds)}\n{mean}", f"np.clip({result}, *BOUNDS.T)"
    return _ACT.format(mean=mean, features=_features_source(features), result=result)


def module_source(act: str, shape: Shape) -> str:
    """A module whose `predict(context)` checks the context and calls the `act` of this text."""
    return _MODULE.format(version=__version__, act=act, shape=shape, size=int(np.prod(shape)))


def _features_source(features: Features | None) -> str:
    if features is None:
        return ""
    if type(features) is Polynomial:
        return _POLYNOMIAL.format(degree=features.degree)
    if type(features) is RadialBasis:
        return _RADIAL_BASIS.format(centers=embed(features.centers), width=features.width)
    raise ValueError(
        f"features: a .py policy cannot hold your own callable {features!r}: save it as .npz, "
        "and pass the callable as features= when loading"
    )
