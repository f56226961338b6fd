"""Choose the fit's penalties from the data, by marginal likelihood.

A ridge penalty on a block of H is a Gaussian prior on that block, so the rewards are a Gaussian
process whose kernel is a sum of one term per block. Each term's variance follows the
fixed-point rule of MacKay (1992, "Bayesian Interpolation"), and the inverse variances are the
penalties of the nuclear-norm fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from cmore._util.checks import Array
from cmore.models.quadratic.model import QuadraticModel
from cmore.models.quadratic.nuclear import NuclearNorm, solve

# The terms: H's blocks, a multiple of the identity in A, noise, and the error of a quadratic model
# far from the policy's mean, whose variance grows with the sixth power of the distance.
A, ISOTROPIC, D, R1, B, R2, NOISE, REMOTE = range(8)
BLOCKS = slice(A, NOISE)

ROUNDS = 2  # of the fixed-point rule per fit: few, as each fit starts from the last one's variances
SHRINKAGE = 0.3  # B's eigenvalues are cut by this share of the size of its unshrunk change
GAP = 1e-3  # duality gap at which to stop, in noise variances: a finer fit is lost in the noise


@dataclass(frozen=True)
class Fit:
    """A model, the terms' `variances`, and the penalties that these amount to on the block B."""

    model: QuadraticModel
    variances: Array
    l2: float
    nuclear: float


def fit(
    z: Array,
    u: Array,
    rewards: Array,
    prior: QuadraticModel,
    variances: Array,
    floors: Array,
    rate: float,
) -> Fit:
    """Move `variances` towards the evidence at `rate` (up to 1), and fit with them.

    z is whitened, and E‖u‖² = 1. No block's variance falls under `floors` times the noise's: a few
    noisy rollouts cannot tell a weak term from none, and without the term nothing is learned.
    """
    n, p = z.shape
    errors = rewards - prior.predict(z, u)
    zz, uu = z @ z.T / p, u @ u.T
    radii = zz.diagonal()
    kernels = np.stack([zz * zz, np.outer(radii, radii * p / 2), zz * uu, zz, uu * uu, uu])
    noises = np.stack([np.ones(n), radii**3])

    for remaining in range(ROUNDS, -1, -1):
        constant = 10 * variances.max()
        covariance = np.tensordot(variances[BLOCKS], kernels, 1) + constant
        noise = variances[NOISE:] @ noises + 1e-11 * covariance.diagonal()
        covariance.flat[:: n + 1] += noise
        factor = cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        alpha = cho_solve(factor, errors, check_finite=False)
        if remaining:
            size = max(errors @ alpha / n, 1e-6)
            ratios = _evidence_ratios(factor[0], alpha / np.sqrt(size), kernels, noises)
            variances = _floored(variances * size * ratios**rate, floors)

    v = variances
    block_variances = np.array(
        [
            [v[A] / p**2, v[D] / (2 * p), v[R1] / (2 * p)],
            [v[D] / (2 * p), v[B], v[R2] / 2],
            [v[R1] / (2 * p), v[R2] / 2, constant],
        ]
    )
    prior = replace(prior, A=prior.A + v[ISOTROPIC] * (alpha @ radii) / 2 * np.eye(p))
    nuclear = SHRINKAGE * np.sqrt(max(alpha @ kernels[B] @ alpha, 0.0)) / n
    tolerance = GAP / max(np.mean(rewards**2 / noise), GAP)
    settings = NuclearNorm(1 / n, nuclear, tolerance, max_steps=20)
    model, _ = solve(settings, z, u, rewards, prior, 1 / noise, block_variances)
    return Fit(model, v, float(v[NOISE] / (n * v[B])), float(nuclear * v[NOISE]))


def _evidence_ratios(cholesky: Array, alpha: Array, kernels: Array, noises: Array) -> Array:
    """αᵀKα / tr(C⁻¹K) for each term K: above 1 where more variance would raise the evidence."""
    inverse = np.triu(lapack.dpotri(cholesky, lower=True, overwrite_c=True)[0].T)
    diagonal = inverse.diagonal()
    traces = 2 * np.tensordot(kernels, inverse, 2) - kernels.diagonal(0, 1, 2) @ diagonal
    seen = np.concatenate([kernels @ alpha @ alpha, noises @ alpha**2])
    expected = np.concatenate([traces, noises @ diagonal])
    return np.clip(np.divide(seen, expected, out=np.zeros(8), where=expected > 0), 1e-3, 1e3)


def _floored(variances: Array, floors: Array) -> Array:
    """Bound each variance's ratio to the others: the rule multiplies, so 0 would stay 0."""
    largest = max(variances.max(), 1e-30)
    noise = max(variances[NOISE], 1e-4 * variances[REMOTE], 1e-12 * largest)
    blocks = np.maximum(variances[BLOCKS], floors * noise + 1e-9 * largest)
    return np.concatenate([blocks, [noise, max(variances[REMOTE], 1e-3 * noise)]])
