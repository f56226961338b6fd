"""The paper's baseline fits: ridge regression, on the contexts or their principal components."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, assign, count, positive
from cmore.models.linalg import Projection, Span, ridge, solve_shifted
from cmore.models.quadratic.blocks import clip_to_concave, from_matrix
from cmore.models.quadratic.model import Estimator, QuadraticModel, check_rollouts


@stored
@dataclass(frozen=True)
class Ridge(Estimator):
    """Ridge regression with weight `l2` (λ); then A is clipped to A ⪯ 0 and the rest refitted."""

    l2: float = 1e-4

    def __post_init__(self) -> None:
        assign(self, l2=positive("l2", self.l2))

    def fit(self, params: ArrayLike, contexts: ArrayLike, rewards: ArrayLike) -> QuadraticModel:
        theta, c, targets = check_rollouts(params, contexts, rewards)
        (n, p), span = theta.shape, Span(c)
        x = np.column_stack([theta, span.coordinates, np.ones(n)])
        A = clip_to_concave(_fit_matrix(x, targets, n * self.l2, 0)[:p, :p])
        H = _fit_matrix(x, targets - np.sum(theta @ A * theta, axis=1), n * self.l2, p)
        H[:p, :p] = A
        return from_matrix(H, p, np.linalg.eigh(H[p:-1, p:-1]), span.lift)


@stored
@dataclass(frozen=True, eq=False)
class RidgePCA(Estimator):
    """`Ridge` on the first `components` (d_z) principal components of the contexts.

    They are those of the rollouts being fitted, unless the estimator is `pretrained`.
    """

    components: int = 20
    l2: float = 1e-4
    _projection: Projection | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        assign(self, components=count("components", self.components), l2=positive("l2", self.l2))

    def pretrained(self, contexts: ArrayLike) -> "RidgePCA":
        """This estimator with its components fixed from a batch of contexts."""
        return replace(self, _projection=Projection.fit(contexts, self.components))

    def fit(self, params: ArrayLike, contexts: ArrayLike, rewards: ArrayLike) -> QuadraticModel:
        theta, c, targets = check_rollouts(params, contexts, rewards)
        projection = self._projection or Projection.fit(c, self.components)
        m, axes = Ridge(self.l2).fit(theta, projection(c), targets), projection.axes
        centre = axes @ projection.centre
        return QuadraticModel(
            A=m.A,
            D=m.D @ axes,
            r1=m.r1 - 2 * m.D @ centre,
            r2=(m.r2 - 2 * m.B @ centre) @ axes,
            r0=m.r0 + centre @ (m.B @ centre - m.r2),
            directions=axes.T @ m.directions,
            eigenvalues=m.eigenvalues,
        )


def _fit_matrix(x: Array, targets: Array, penalty: float, skip: int) -> Array:
    """The ridge fit of xᵀHx, with H's leading block of size `skip` held at zero."""
    n, d = x.shape
    if n < d * (d + 1) // 2:
        head, tail = x[:, :skip] @ x[:, :skip].T, x[:, skip:] @ x[:, skip:].T
        H = (x.T * solve_shifted(tail * (tail + 2 * head), penalty, targets)) @ x
    else:
        i, j = np.triu_indices(d)
        twice = np.sqrt(1 + (i != j))  # an off-diagonal entry counts twice in ‖H‖²
        H = np.zeros((d, d))
        features = x[:, i] * x[:, j] * (twice * (j >= skip))
        H[i, j] = H[j, i] = ridge(features, targets, penalty) / twice
    H[:skip, :skip] = 0
    return H
