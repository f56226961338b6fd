"""Several Gaussian processes of the same inputs, evaluated as one. It needs NumPy alone."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.kernel import Kernel, prior_variances
from cmore.models.gp.posterior import Posterior

CONCAVITY_DOUBT = 3.0  # times the part of a difference that is only assumed, which proves nothing
PENDING_JITTER = 1e-5  # of the prior variance, which is added to a pending reading's noise


class Moments(NamedTuple):
    """Means and standard deviations, of shape (processes, rows), and their gradients."""

    mean: Array
    std: Array
    mean_slope: Array
    std_slope: Array


class PosteriorStack:
    """The `posteriors` along a first axis. Neighbours with the same kind of kernel share one."""

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        self.scale = np.array([each.scale for each in posteriors])
        kinds = groupby(
            posteriors, lambda each: (len(each.curvature), each.shift is None, each.is_product)
        )
        self._groups = [_Group(list(group)) for _, group in kinds]

    def moments(self, inputs: Array, slopes: int = 0) -> Moments:
        """For rows of [x, u] at the present time, with the gradients in the first `slopes`."""
        parts = [group.moments(inputs, slopes) for group in self._groups]
        if not parts:
            return Moments(*np.empty((2, 0, len(inputs))), *np.empty((2, 0, len(inputs), slopes)))
        return parts[0] if len(parts) == 1 else Moments(*map(np.concatenate, zip(*parts)))  # noqa: B905

    def difference_std(self, first: Array, second: Array) -> Array:
        """For each process, the standard deviation of the difference between each pair of rows."""
        return np.concatenate([group.difference_std(first, second) for group in self._groups])

    def given(self, pending: Array, noise: Array) -> "Conditioned":
        """The stack once the `pending` rows have been read too, with each process's `noise`."""
        ends = np.cumsum([len(group.scale) for group in self._groups])
        return Conditioned(self._groups, pending, np.split(noise, ends[:-1]))


class Conditioned:
    """The standard deviations that further readings leave, which need none of their values."""

    def __init__(self, groups: Sequence["_Group"], pending: Array, noise: Sequence[Array]) -> None:
        self._parts = []
        for group, own in zip(groups, noise, strict=False):
            rows = group.rows(pending)
            known = group.kernel(rows, group.points).values
            solved = (known @ group.inverse).swapaxes(1, 2)
            prior = group.kernel(rows, rows).values
            # The fitted inverse has rounding errors, which a noise of nearly 0 would expose.
            variance = (own[:, None] / group.scale) ** 2 + PENDING_JITTER * prior.max(axis=2)
            covariance = prior - known @ solved + variance[..., None] * np.eye(len(pending))
            self._parts.append((group, rows, solved, covariance))

    def std(self, inputs: Array, before: Array) -> Array:
        """For each process and row of [x, u], given its standard deviation `before`."""
        removed = [np.empty((0, len(inputs)))]
        for group, pending, solved, covariance in self._parts:
            rows = group.rows(inputs)
            known = group.kernel(rows, group.points).values
            shared = (group.kernel(rows, pending).values - known @ solved).swapaxes(1, 2)
            removed.append(group.scale**2 * np.sum(shared * np.linalg.solve(covariance, shared), 1))
        return np.sqrt(np.clip(before**2 - np.concatenate(removed), 0, before**2))


class _Group:
    """Posteriors whose arrays are stacked. Those with fewer points are padded with no weight."""

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        def padded(name: str) -> Array:
            parts = [np.asarray(getattr(posterior, name)) for posterior in posteriors]
            stacked = np.zeros((len(parts), *max(part.shape for part in parts)))
            for own, part in zip(stacked.reshape(len(parts), 1, *stacked.shape[1:]), parts):  # noqa: B905
                own[(0, *map(slice, part.shape))] = part
            return stacked

        self.n, self.is_product = len(posteriors[0].curvature), posteriors[0].is_product
        self.centre, self.lengths = padded("centre")[:, None], padded("lengths")[:, None]
        self.level, self.scale = padded("level")[:, None], padded("scale")[:, None]
        self.weights, self.curvature = padded("weights")[:, None], padded("curvature")[:, None]
        self.points, self.inverse = padded("points"), padded("inverse")
        self.variances = padded("variances")
        self.shift = None if posteriors[0].shift is None else padded("shift")

    def moments(self, inputs: Array, slopes: int) -> Moments:
        n, rows = self.n, self.rows(inputs)
        kernel, bend = self.kernel(rows, self.points), self.curvature * rows[..., :n]
        mean = self.level + (kernel.values @ self.weights.swapaxes(1, 2))[..., 0]
        mean -= np.einsum("...i,...i", bend, rows[..., :n])
        solved = kernel.values @ self.inverse
        prior, prior_slope = prior_variances(rows, n, self.variances)
        std = np.sqrt(np.maximum(prior - np.einsum("...i,...i", solved, kernel.values), 1e-12))
        if not slopes:
            return Moments(mean, self.scale * std, rows[..., :0], rows[..., :0])
        in_mean = (kernel.gradient(self.weights, slice(n)) - 2 * bend) / self.lengths[..., :n]
        in_std = (prior_slope / 2 - kernel.gradient(solved, slice(n))) / self.lengths[..., :n]
        in_std *= (self.scale / std)[..., None]
        return Moments(mean, self.scale * std, in_mean[..., :slopes], in_std[..., :slopes])

    def difference_std(self, first: Array, second: Array) -> Array:
        rows = self.rows(np.vstack([first, second]))
        signs = np.kron([1, -1], np.eye(len(first)))
        prior = signs @ self.kernel(rows, rows).values * signs
        change = signs @ self.kernel(rows, self.points).values
        solved = change @ self.inverse
        variances = np.maximum(prior.sum(axis=-1) - np.sum(solved * change, axis=-1), 0)
        # How much of the difference comes from the prior's concavity, and not from the data.
        falls, seen = (
            each[..., : self.n] ** 2 @ self.curvature.swapaxes(1, 2) for each in (rows, self.points)
        )
        assumed = (signs @ falls - solved @ (seen - seen.mean(axis=1, keepdims=True)))[..., 0]
        return np.hypot(self.scale * np.sqrt(variances), CONCAVITY_DOUBT * assumed)

    def kernel(self, rows: Array, others: Array) -> Kernel:
        return Kernel(rows, others, self.n, self.variances, self.is_product)

    def rows(self, inputs: Array) -> Array:
        rows = np.column_stack([inputs, np.zeros(len(inputs))]) - self.centre
        if self.shift is not None:
            rows[..., : self.n] -= inputs[:, self.n :] @ self.shift
        return rows / self.lengths
