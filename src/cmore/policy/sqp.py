"""Steps of sequential quadratic programming, for many small problems at once."""

import numpy as np

from cmore._util.checks import Array

PENALTY = 1e4  # on an active constraint, over the curvature: it then holds to about 4 digits
ACTIVE_SET_PASSES = 4  # a step that still breaks a constraint is rejected by the line search


def damped_steps(gradient: Array, hessian: Array, rows: Array, slack: Array, radii: Array) -> Array:
    """For each radius and problem, the d that minimises g·d + ½ d·(H + λI) d with rows·d ≤ slack.

    λ = ‖g‖ / radius is Levenberg and Marquardt's damping, which keeps ‖d‖ under the radius. The
    constraints that a step breaks are added as quadratic penalties, until none is left.
    """
    norms = np.linalg.norm(rows, axis=-1) + 1e-12
    rows, slack = rows / norms[..., None], slack / norms
    damping = (np.linalg.norm(gradient, axis=-1) + 1e-9) / radii[:, None]
    curvature = np.trace(hessian, axis1=-2, axis2=-1)
    damping = np.maximum(damping, 1e-9 * curvature)  # keeps the systems well conditioned
    metric = hessian + damping[..., None, None] * np.eye(gradient.shape[-1])
    active = np.broadcast_to(slack < 1e-6, (len(radii), *slack.shape))
    for _ in range(ACTIVE_SET_PASSES):
        penalties = active * (PENALTY * (damping + curvature))[..., None]
        held = rows.swapaxes(-1, -2) * penalties[..., None, :]
        steps = np.linalg.solve(metric + held @ rows, held @ slack[..., None] - gradient[..., None])
        active, before = (rows @ steps)[..., 0] > slack, active
        if (active == before).all():
            break
    return steps[..., 0]
