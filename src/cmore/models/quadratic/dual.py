"""Semismooth Newton on the dual of a ridge fit of xᵀHx with spectral penalties on H's blocks.

The primal is  1/(2N) Σ (xₙᵀHxₙ − Rₙ)² + λ/2 ‖H − H₀‖² + penalties. Its dual has one weight αₙ per
rollout, with H(α) = prox(H₀ + Σ αₙxₙxₙᵀ / λ) and gradient ∇ₙ = Nαₙ − Rₙ + xₙᵀH(α)xₙ. The duality
gap at α is ‖∇‖² / 2N. docs/method.md has the derivation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.models.linalg import solve_shifted


@dataclass(frozen=True)
class Block:
    """A diagonal block of H whose prox takes from each eigenvalue its clip to [low, high]."""

    span: slice
    low: float = 0.0
    high: float = 0.0


@dataclass(frozen=True)
class Spectrum:
    """A block's eigenvectors, with their eigenvalues before and after the prox."""

    vectors: Array
    before: Array
    after: Array


@dataclass(frozen=True)
class Point:
    """Dual weights and what follows from them. `raw` is H before the prox."""

    alpha: Array
    raw: Array
    H: Array
    spectra: list[Spectrum]
    gradient: Array

    @property
    def gap(self) -> float:
        return float(self.gradient @ self.gradient) / (2 * len(self.gradient))


class Dual:
    """The dual problem for rows `x`, `targets` R, `prior` H₀ and `l2` λ.

    `blocks` tile H's diagonal. The ridge penalty on the part of H between blocks i and j is
    λ / `block_variances[i, j]`; the paper's problem has 1 throughout.
    """

    def __init__(
        self,
        x: Array,
        targets: Array,
        prior: Array,
        l2: float,
        blocks: Sequence[Block],
        block_variances: Array,
    ) -> None:
        self._x, self._targets, self._prior, self._l2, self._blocks = x, targets, prior, l2, blocks
        parts = [x[:, block.span] for block in blocks]
        sizes = [part.shape[1] for part in parts]
        self._block_variances = block_variances.diagonal()
        self._rates = np.repeat(np.repeat(block_variances / l2, sizes, axis=0), sizes, axis=1)
        grams = np.stack([part @ part.T for part in parts])
        self._ridge_kernel = np.einsum(
            "inm,inm->nm", grams, np.tensordot(block_variances, grams, 1)
        )

    def solve(self, gap: float, max_steps: int, alpha: Array | None = None) -> Point:
        """Descend from `alpha`, or the ridge solution, until the duality gap is at most `gap`."""
        if alpha is None:
            alpha = self._newton_solve(
                self._ridge_kernel, self._targets - self._values(self._prior)
            )
        point = self._point(alpha, self._prior + self._outer(alpha))
        for _ in range(max_steps):
            if point.gap <= gap:
                break
            direction = self._newton_solve(self._kernel(point), -point.gradient)
            better = self._line_search(point, direction)
            if better is None:
                break
            point = better
        return point

    def _values(self, H: Array) -> Array:
        return np.einsum("ij,ij->i", self._x @ H, self._x)

    def _outer(self, alpha: Array) -> Array:
        return (self._x.T * alpha) @ self._x * self._rates

    def _point(self, alpha: Array, raw: Array) -> Point:
        H, spectra = raw.copy(), []
        for block in self._blocks:
            before, vectors = np.linalg.eigh(raw[block.span, block.span])
            after = before - np.clip(before, block.low, block.high)
            H[block.span, block.span] = (vectors * after) @ vectors.T
            spectra.append(Spectrum(vectors, before, after))
        gradient = len(alpha) * alpha - self._targets + self._values(H)
        return Point(alpha, raw, H, spectra, gradient)

    def _line_search(self, point: Point, direction: Array) -> Point | None:
        """Find where the slope along `direction` has nearly vanished, by safeguarded secants.

        Slopes stay accurate long after differences of the objective are lost in rounding, and
        adding to `raw` rather than rebuilding it keeps earlier rounding out of them.
        """
        change = self._outer(direction)
        start = float(point.gradient @ direction)
        low, low_slope, high, high_slope = 0.0, start, 1.0, 0.0
        step, best = 1.0, None
        for _ in range(30):
            trial = self._point(point.alpha + step * direction, point.raw + step * change)
            slope = float(trial.gradient @ direction)
            if abs(slope) <= -0.25 * start or (step == 1 and slope < 0):
                return trial
            if slope < 0:
                low, low_slope, best = step, slope, trial
            else:
                high, high_slope = step, slope
            step = low + (high - low) * np.clip(low_slope / (low_slope - high_slope), 0.1, 0.9)
        return best

    def _kernel(self, point: Point) -> Array:
        """λ times the generalised Hessian, without its N·I: the ridge kernel less a prox term."""
        kernel = self._ridge_kernel.copy()
        for block, spectrum, variance in zip(
            self._blocks, point.spectra, self._block_variances, strict=True
        ):
            y = self._x[:, block.span] @ spectrum.vectors * variance**0.25
            _subtract_prox_term(kernel, y, _dampings(spectrum), 0.01 * len(kernel) * self._l2)
        return kernel

    def _newton_solve(self, kernel: Array, right: Array) -> Array:
        """Solve (N·I + kernel / λ) d = right."""
        return self._l2 * solve_shifted(kernel, len(right) * self._l2, right)


def _dampings(spectrum: Spectrum) -> Array:
    """One less the divided differences of the prox between each pair of eigenvalues."""
    cut = spectrum.before - spectrum.after
    apart = spectrum.before[:, None] - spectrum.before
    side = np.sign(spectrum.after)
    crossing = side[:, None] != side
    same_side = np.outer(side == 0, side == 0).astype(float)
    return np.divide(cut[:, None] - cut, apart, out=same_side, where=crossing)


def _subtract_prox_term(kernel: Array, y: Array, dampings: Array, negligible: float) -> None:
    """Take Σᵢⱼ dampingsᵢⱼ yₙᵢ yₙⱼ yₘᵢ yₘⱼ from `kernel`, to within about `negligible`.

    Pair by pair, this costs the square of the block's size. But the dampings have a fast-decaying
    spectrum, so for a large block a few of their eigenvectors are the cheaper way.
    """
    largest = np.max(np.sum(y**2, axis=1)) ** 2
    if largest <= negligible:
        return
    i, j = np.nonzero(np.triu(dampings > 0))
    if len(i) <= 50 * len(dampings):
        pairs = y[:, i] * y[:, j] * np.sqrt(dampings[i, j] * (1 + (i != j)))
        kernel -= pairs @ pairs.T
        return
    eigenvalues, eigenvectors = np.linalg.eigh(dampings)
    significant = np.abs(eigenvalues) * largest > max(negligible, 1e-13 * largest)
    for eigenvalue, eigenvector in zip(
        eigenvalues[significant], eigenvectors.T[significant], strict=True
    ):
        kernel -= eigenvalue * ((y * eigenvector) @ y.T) ** 2
