"""Dynamic movement primitives (Ijspeert et al., 2002), a batch at a time."""

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, count, positive, real_array, shaped
from cmore.models.linalg import ridge

_ALPHA = 25.0  # the damping, α_z in Ijspeert et al.
_BETA = _ALPHA / 4  # β_z, which makes the spring critically damped
_FINAL_PHASE = 0.01  # the phase z at the end, where the forcing term has all but vanished
_OVERLAP = 0.8  # a basis function's value at the next one's centre


class DMP:
    """One primitive per joint, from rest at `start`, over `duration` seconds in `n_steps` steps.

    With time s from 0 to 1 and the phase z = 0.01^s, a joint follows
    y″ = α(β(goal − y + z Σₖ ψₖ(z) wₖ) − y′). The weights wₖ are thus in the joint's own units.
    A parameter vector holds, joint after joint, `n_basis` weights and then the goal.
    """

    def __init__(
        self, start: ArrayLike, *, n_basis: int = 5, duration: float = 1.0, n_steps: int = 100
    ) -> None:
        self._start = shaped("start", start, (None,))
        self.n_params = len(self._start) * (count("n_basis", n_basis, 2) + 1)
        self.times = np.linspace(0, positive("duration", duration), count("n_steps", n_steps) + 1)
        self._responses = _responses(n_basis, n_steps)

    def trajectories(self, params: ArrayLike) -> Array:
        """The positions at `times`, (..., n_steps + 1, n_joints), for params (..., n_params)."""
        given = real_array("params", params)
        if given.shape[-1:] != (self.n_params,):
            raise ValueError(f"params: expected shape (..., {self.n_params}), got {given.shape}")
        drives = given.reshape(*given.shape[:-1], len(self._start), self._responses.shape[1])
        drives[..., -1] -= self._start
        return self._start + self._responses @ drives.swapaxes(-1, -2)

    def fit(self, demonstration: ArrayLike, *, l2: float = 1e-12) -> Array:
        """The parameters whose trajectory is nearest to one of shape (n_times, n_joints).

        The demonstration is taken to be evenly sampled over the whole duration. The basis
        functions overlap a lot, so a penalty `l2` of about 1e-4 keeps the weights far smaller.
        """
        shown = shaped("demonstration", demonstration, (None, len(self._start)))
        if len(shown) < 2:
            raise ValueError(f"demonstration: expected at least 2 positions, got {len(shown)}")
        times = np.linspace(0, self.times[-1], len(shown))
        path = np.column_stack([np.interp(self.times, times, joint) for joint in shown.T])
        drives = ridge(self._responses, path - self._start, positive("l2", l2) * len(path)).T
        drives[:, -1] += self._start
        return drives.ravel()


def _responses(n_basis: int, n_steps: int) -> Array:
    """The motion, by time step, that a unit of each weight and of the goal causes."""
    from scipy.integrate import solve_ivp  # slow to import, and needed only here

    centres = _FINAL_PHASE ** np.linspace(0, 1, n_basis)
    gaps = np.diff(centres)
    widths = -np.log(_OVERLAP) / np.append(gaps, gaps[-1]) ** 2

    def rates(s: float, state: Array) -> Array:
        position, velocity = state.reshape(2, -1)
        phase = _FINAL_PHASE**s
        activations = np.exp(-widths * (phase - centres) ** 2)
        pull = np.append(phase * activations / activations.sum(), 1.0)
        return np.append(velocity, _ALPHA * (_BETA * (pull - position) - velocity))

    rest, times = np.zeros(2 * n_basis + 2), np.linspace(0, 1, n_steps + 1)
    return solve_ivp(rates, (0, 1), rest, t_eval=times, rtol=1e-9, atol=1e-12).y[: n_basis + 1].T
