"""Which parts of the context move a linear policy's parameters most."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cmore._util.checks import Array
from cmore._util.contexts import Shape, image_axes
from cmore.policy.base import LinearGaussianPolicy, spreads
from cmore.report.plots import BLUE, FULL_SIZE, new_figure, styled
from cmore.vision.frames import pictures

_MAX_DIRECTIONS = 6  # two rows of pictures
_COLUMNS = 3  # of pictures
_MAX_VARIABLES = 15  # the strongest; the rest would be bars too short to see


def variable_shares(
    policy: LinearGaussianPolicy, contexts: Array, names: Sequence[str] = ()
) -> dict[str, float]:
    """Each variable's share of the context's effect on the parameters, the strongest first.

    `contexts` is a sample, one row of features each, that gives the variables' ranges.
    """
    if not policy.gain.any():
        return {}
    gain = policy.gain / spreads(policy)[:, None]
    if policy.features is not None or len(names) != gain.shape[1]:
        names = [f"{'feature ' if policy.features else 'c'}{i}" for i in range(gain.shape[1])]
    effects = np.linalg.norm(gain, axis=0) * (contexts.std(axis=0) if len(contexts) > 1 else 1)
    totals: dict[str, float] = defaultdict(float)  # as the values of a vector share its name
    for name, effect in zip(names, effects.tolist(), strict=True):
        totals[name] = math.hypot(totals[name], effect)
    strongest = sorted(totals, key=lambda name: -totals[name])[:_MAX_VARIABLES]
    return {name: totals[name] / (sum(totals.values()) or 1) for name in strongest}


def share_bars(shares: dict[str, float]) -> Figure | None:
    """`variable_shares` as a bar chart, if there are any."""
    if not shares:
        return None
    figure, axes = new_figure((FULL_SIZE[0], 1.0 + 0.24 * len(shares)))
    styled(axes, "share of the context's effect on the parameters (%)").invert_yaxis()
    axes.barh(list(shares), [100 * share for share in shares.values()], color=BLUE)
    return figure


def pixel_directions(policy: LinearGaussianPolicy, frame: Shape | None = None) -> Figure | None:
    """The right singular vectors of the gain as pictures, if the policy takes pixels.

    `frame` is the shape of a picture with which flat contexts start.
    """
    shape = frame or policy.context_shape
    if policy.features is not None or not image_axes(shape) or not policy.gain.any():
        return None
    # Each row is taken in units of its exploration. The Gram matrix avoids a copy of a large gain.
    gain, units = policy.gain[:, : math.prod(shape)], spreads(policy)
    mixtures, power, _ = np.linalg.svd(gain @ gain.T / np.outer(units, units), hermitian=True)
    n = min(_MAX_DIRECTIONS, len(power))
    maps = pictures(shape, mixtures[:, :n].T / units @ gain)
    rows, width = math.ceil(n / _COLUMNS), FULL_SIZE[0]
    height = np.clip(maps.shape[1] / maps.shape[2], 0.3, 1.5) * width / _COLUMNS
    figure = Figure((width, rows * (height + 0.35)), layout="constrained")
    for i, pixels in enumerate(maps):
        if pixels.shape[2] > 1:  # the channels' strongest mixture, as one signed map
            pixels = pixels @ np.linalg.svd(pixels.reshape(-1, pixels.shape[2]), False)[2][:1].T
        axes = figure.add_subplot(rows, min(n, _COLUMNS), i + 1)
        limit = np.abs(pixels).max()
        axes.imshow(pixels[..., 0], cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set_title(f"{i + 1}: {power[i] / (power.sum() or 1):.0%}", fontsize=10)
        axes.set(xticks=[], yticks=[])
    return figure
