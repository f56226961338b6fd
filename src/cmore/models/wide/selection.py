"""Forward selection of the single values of a wide context that matter, by their evidence."""

from __future__ import annotations

import math

import numpy as np

from cmore._util.checks import Array
from cmore.models.wide.evidence import Group

MAX_CHOSEN = 8  # values; a signal that needs more is better taken as dense
SHORTLIST = 12  # values that best match the residuals, among which the next one is chosen
CHOICE_COST = 2.0  # nats for choosing a value, besides the logarithm of their number
CHOSEN_VARIANCE = 0.1  # of a chosen value's effect, in the results' variance


def chosen_values(groups: list[Group], values: Array, multipliers: Array) -> Array:
    """The indices of the values that, in turn, raise the evidence by more than they cost."""
    cost, chosen = math.log(values.shape[1]) + CHOICE_COST, list[int]()
    while len(chosen) < MAX_CHOSEN:
        match = np.zeros(values.shape[1])
        for rows, y, inverse in groups:
            alpha = np.zeros((len(values), y.shape[1]))
            alpha[rows] = inverse @ y
            products = (alpha[:, :, None] * multipliers[:, None]).reshape(len(values), -1)
            match += np.sum((products.T @ values) ** 2, axis=0) / (np.vdot(alpha[rows], y) + 1)
        match[chosen] = -1
        shortlist = np.argsort(-match)[:SHORTLIST].tolist()
        gains = [sum(_gain(g, multipliers * values[:, [j]]) for g in groups) for j in shortlist]
        if max(gains) < cost:
            break
        chosen.append(shortlist[int(np.argmax(gains))])
        groups = [_with_regressors(g, multipliers * values[:, chosen[-1:]]) for g in groups]
    return np.array(chosen, int)


def _gain(group: Group, regressors: Array) -> float:
    """In nats. Each outcome's scale is integrated out, as the noise was fitted without them."""
    (rows, y, inverse), (solved, inner) = group, _woodbury(group, regressors)
    explained = np.sum(solved.T @ y * np.linalg.solve(inner, solved.T @ y), axis=0)
    left = np.maximum(1 - explained / (np.sum(y * (inverse @ y), axis=0) + 1), 1e-12)
    volume = np.linalg.slogdet(CHOSEN_VARIANCE * inner)[1]
    return -group.independence * float(np.sum(len(rows) * np.log(left) + volume)) / 2


def _with_regressors(group: Group, regressors: Array) -> Group:
    solved, inner = _woodbury(group, regressors)
    return group._replace(inverse=group.inverse - solved @ np.linalg.solve(inner, solved.T))


def _woodbury(group: Group, regressors: Array) -> tuple[Array, Array]:
    """K⁻¹Φ, and the posterior precision of the weights of the regressors Φ."""
    solved = group.inverse @ (own := regressors[group.rows])
    return solved, np.eye(own.shape[1]) / CHOSEN_VARIANCE + own.T @ solved
