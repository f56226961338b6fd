"""Twelve small contextual problems, held out: no optimiser here may be tuned on them.

Six are published test functions made contextual: Branin's, the six-hump camel, Ackley's,
Hartmann's, Styblinski and Tang's, and Powell's, in the forms that BoTorch's `test_functions` gives.
Six are small simulated machines. Each takes a row of parameters and of context per rollout, and
gives the reward without noise. benchmarks/versus_botorch.py runs them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore._util.streams import stream

Range = tuple[float, float]


def context_shift(name: str, c: Array, n: int) -> Array:
    """`n` smooth, nonlinear functions of a context in [−1, 1], each from −1 to 1."""
    rng = stream(0, name)
    frequencies = 1.5 * rng.standard_normal((c.shape[1], n)) / np.sqrt(c.shape[1])
    return np.sin(c @ frequencies + rng.uniform(0, 2 * np.pi, n))


def branin(x: Array, c: Array) -> Array:
    """The second input is the context, and the best first one jumps between three valleys."""
    u, v = x[:, 0], c[:, 0]
    valley = v - 5.1 / (4 * np.pi**2) * u**2 + 5 / np.pi * u - 6
    return -(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10)


def camel(x: Array, c: Array) -> Array:
    """The context moves the humps, and tilts them so that the best one changes."""
    u, v = (x - [0.6, 0.3] * context_shift("camel", c, 2)).T
    return -((4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2 + c[:, 0] * v / 2)


def ackley(x: Array, c: Array) -> Array:
    z = x - 3 * context_shift("ackley", c, 3)
    funnel, ripples = np.sqrt(np.mean(z**2, axis=1)), np.mean(np.cos(2 * np.pi * z), axis=1)
    return 20 * np.exp(-0.2 * funnel) + np.exp(ripples) - 20 - np.e


def hartmann(x: Array, c: Array) -> Array:
    """The last two of its six inputs are the context."""
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
    offsets = np.hstack([x, c])[:, None] - centres
    return np.exp(-np.sum(offsets**2 * widths, axis=2)) @ [1.0, 1.2, 3.0, 3.2]


def styblinski_tang(x: Array, c: Array) -> Array:
    z = x - 1.5 * context_shift("styblinski-tang", c, 5)
    return -np.sum(z**2 * (z**2 - 16) + 5 * z, axis=1) / 2


def powell(x: Array, c: Array) -> Array:
    """The root of Powell's function, around a best policy that is linear."""
    best = c @ stream(0, "powell").uniform(-1, 1, (3, 8)) + np.tile([1, -1], 4)
    a, b, u, v = (x - best).reshape(-1, 2, 4).T
    terms = (a + 10 * b) ** 2 + 5 * (u - v) ** 2 + (b - 2 * u) ** 4 + 10 * (a - v) ** 4
    return -np.sqrt(1 + terms.sum(axis=0))


def reactor(x: Array, c: Array) -> Array:
    """The yield of B in A → B → C, less the cost of time. The feed may be warm or cold."""
    (jacket, minutes), (activity, feed) = x.T, c.T
    inverse_kelvin = 1 / (jacket + feed) - 1 / 360  # for Arrhenius rates, relative to 360 K
    formation = 0.1 * activity * np.exp(-5000 * inverse_kelvin)
    decay = 0.08 * np.exp(-9000 * inverse_kelvin)
    rate_gap = np.abs(formation - decay) * minutes + 1e-12
    survives = np.exp(-np.minimum(formation, decay) * minutes) * -np.expm1(-rate_gap) / rate_gap
    return formation * minutes * survives - 0.004 * minutes


def thrower(x: Array, c: Array) -> Array:
    """A ball with linear drag, thrown from 1 m up through wind: minus the miss and the effort."""
    (speed, elevation, heading), (distance, tailwind, crosswind) = x.T, c.T
    drag = 0.4
    sinking = 9.81 / drag  # the terminal speed
    rising = speed * np.sin(elevation) + sinking
    time = np.full(len(x), 5.0)
    for _ in range(8):  # Newton's method for the landing, from after it
        left = np.exp(-drag * time)
        time -= (1 + rising * (1 - left) / drag - sinking * time) / (rising * left - sinking)
    wind, launch = tailwind + 1j * crosswind, speed * np.cos(elevation) * np.exp(1j * heading)
    landing = wind * time + (launch - wind) * -np.expm1(-drag * time) / drag
    return -np.abs(landing - distance) - 0.01 * speed**2


def servo(x: Array, c: Array) -> Array:
    """A PID's step response, by the logarithms of its gains, with a load and a lagging motor."""
    (kp, ki, kd), (mass, lag), dt = 10**x.T, c.T, 0.04
    position, speed, force, summed, cost = np.zeros((5, len(x)))
    for _ in range(75):
        error = 1 - position
        summed += dt * error
        command = np.clip(kp * error + ki * summed - kd * speed, -20, 20)
        force += (command - force) * dt / (lag + dt)
        speed += dt * (force - 0.5 * speed - 2 * mass) / mass
        position += dt * speed
        cost += dt * (np.minimum(np.abs(error), 2) + 0.002 * command**2)
    return -cost


def crane(x: Array, c: Array) -> Array:
    """Six accelerations of 0.6 s each move a hanging load, which must arrive and be still."""
    (cable, distance), dt = c.T, 0.6
    speed, position = dt * x.sum(axis=1), dt**2 * x @ np.arange(5.5, 0, -1)
    turn = np.sqrt(9.81 / cable) * dt
    pushes = np.sum(x * np.exp(1j * turn[:, None] * np.arange(6)), axis=1)
    swing = cable / 9.81 * np.abs(2 * np.sin(turn / 2) * pushes)
    return -np.sqrt((position - distance) ** 2 + speed**2 + (3 * swing) ** 2 + 0.01)


def oven(x: Array, c: Array) -> Array:
    """A board passes nine zones, at so many seconds each, and must follow a soldering profile."""
    zones, seconds, (thickness, inlet, peak) = x[:, :9], x[:, 9], c.T
    profile = np.array([0.35, 0.52, 0.62, 0.68, 0.74, 0.88, 1.0, 0.9, 0.7])
    board, missed, lag = inlet, 0.0, np.exp(-seconds / (18 * thickness))
    for zone, share in zip(zones.T, profile, strict=True):
        board = zone + (board - zone) * lag
        missed += (board - share * peak) ** 2 / len(profile)
    return -np.sqrt(missed + 4) - 0.25 * seconds


def snake(x: Array, c: Array) -> Array:
    """Twelve joints take a tip to a target (radius, bearing), around a post (radius, bearing)."""
    points = np.cumsum(np.exp(1j * np.cumsum(x, axis=1)), axis=1) / 12
    target, post = (c[:, i] * np.exp(1j * c[:, i + 1]) for i in (0, 2))
    touching = np.exp(-((np.abs(points - post[:, None]) / 0.1) ** 2)).mean(axis=1)
    return -np.abs(points[:, -1] - target) - touching - 0.05 * np.sum(x**2, axis=1)


@dataclass(frozen=True)
class Machine:
    """The ranges of the parameters and of the uniform context, and the reward's Gaussian noise."""

    reward: Callable[[Array, Array], Array]
    params: list[Range]
    contexts: list[Range]
    noise: float = 0.0


_UNIT = (-1.0, 1.0)
MACHINES = {
    "branin": Machine(branin, [(-5, 10)], [(0, 15)]),
    "camel": Machine(camel, [(-2, 2), (-1, 1)], [_UNIT]),
    "reactor": Machine(reactor, [(300, 400), (1, 60)], [(0.3, 3), (-25, 25)], noise=0.02),
    "ackley": Machine(ackley, [(-5, 5)] * 3, [_UNIT] * 2, noise=0.3),
    "thrower": Machine(
        thrower, [(4, 18), (0.1, 1.3), (-0.5, 0.5)], [(4, 14), (-3, 3), (-3, 3)], noise=0.2
    ),
    "servo": Machine(servo, [(0, 2), (-1, 2), (-0.5, 1.5)], [(0.5, 3), (0.02, 0.2)]),
    "hartmann": Machine(hartmann, [(0, 1)] * 4, [(0, 1)] * 2),
    "styblinski-tang": Machine(styblinski_tang, [(-5, 5)] * 5, [_UNIT] * 2, noise=5.0),
    "crane": Machine(crane, [_UNIT] * 6, [(0.5, 3), (0.5, 2.5)]),
    "powell": Machine(powell, [(-4, 5)] * 8, [_UNIT] * 3),
    "oven": Machine(oven, [(80, 320)] * 9 + [(15, 60)], [(0.8, 2.4), (15, 45), (210, 250)], 1.0),
    "snake": Machine(snake, [(-0.5, 0.5)] * 12, [(0.5, 0.9), (-1.2, 1.2), (0.3, 0.6), _UNIT]),
}
