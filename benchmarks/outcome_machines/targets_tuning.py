"""Six machines with targets, to tune on. Each gives its outcomes."""

import numpy as np

from cmore._util.checks import Array
from outcome_machines.base import Machine, Outcome, by_name


def mixer(x: Array, c: Array) -> list[Array]:
    """Two equal-percentage valves blend hot and cold water to a wanted temperature."""
    (hot_valve, cold_valve), (supply, pressure, _) = x.T, c.T
    hot, cold = 14 * 20 ** (hot_valve - 1), 12 * np.sqrt(pressure) * 20 ** (cold_valve - 1)
    flow = hot + cold
    return [(hot * supply + cold * 12) / flow, flow / np.sqrt(1 + (flow / 25) ** 2)]


def spin_coater(x: Array, c: Array) -> list[Array]:
    """A film of a wanted thickness, which many settings give."""
    (speed, seconds, dilution), (viscosity, _) = x.T, c.T
    film = 1.6 * (1 - dilution) * (viscosity * np.exp(-2 * dilution) / 20) ** (1 / 3)
    return [film * np.sqrt(3000 / speed) * (1 + 0.8 * np.exp(-seconds / 15))]


def espresso(x: Array, c: Array) -> list[Array]:
    """Darcy's flow through the coffee sets the time, and the time and the grind the extraction."""
    (grind, dose, pressure, temperature), (staleness, roast, drink) = x.T, c.T
    flow = 1.3 * (grind / 300) ** 2 * (pressure / 9) ** 0.7 * 18 / dose * (1 + 0.015 * staleness)
    seconds = 4 + drink / flow
    rate = 0.17 * (300 / grind) * np.exp(0.025 * (temperature - 92) + 0.3 * roast)
    extraction = 28 * -np.expm1(-rate * np.sqrt(seconds * drink / dose))
    return [seconds, extraction, extraction * dose / drink]


def dyeing(x: Array, c: Array) -> list[Array]:
    """Three dyes, salt and heat give a colour by Kubelka and Munk's law. Some dye always bleeds."""
    dyes, (salt, temperature), (hardness, yellowing, _) = x[:, :3], x[:, 3:].T, c.T
    heat = np.exp(-(((temperature[:, None] - [70, 80, 90]) / 35) ** 2))
    fixed = dyes * heat * (salt / (salt + 15 + hardness))[:, None]
    absorbed = 0.02 + fixed @ [[1.6, 0.4, 0.1], [0.15, 1.4, 0.4], [0.02, 0.12, 1.5]]
    absorbed[:, 2] += yellowing
    red, green, blue = np.cbrt(1 + absorbed - np.sqrt(absorbed**2 + 2 * absorbed)).T
    bleeding = np.sum(dyes - fixed, axis=1) + 0.01 * salt
    return [116 * green - 16, 200 * (red - green), 200 * (green - blue), bleeding]


def beamline(x: Array, c: Array) -> list[Array]:
    """Four thin quadrupoles and four steerers place and size a beam that enters off its axis."""
    (energy, *offsets), sizes, places = c.T, [], []
    for sign, offset, kicks in zip((1, -1), offsets, (x[:, 4:6], x[:, 6:]), strict=True):
        # Three rays: the beam's centre, and the two axes of its ellipse in phase space.
        place, slope = np.zeros((2, 3, len(x)))
        place[0], place[1], slope[2] = offset, 1.0, 0.3
        for i, strength in enumerate(x[:, :4].T):
            slope -= sign * (-1) ** i * strength / energy * place
            slope[0] += kicks[:, i // 2] / energy * (i % 2 == 0)
            place += slope
        places.append(place[0])
        sizes.append(np.hypot(place[1], place[2]))
    return [*places, *sizes]


def hotplate(x: Array, c: Array) -> list[Array]:
    """Twelve heaters along a radiating plate, read in six places. Its ends cannot keep up."""
    draught, load, _ = c.T
    heaters, probes = np.linspace(0, 1, 12), np.linspace(0, 1, 6)
    spread = np.exp(-(((heaters[:, None] - probes) / 0.16) ** 2))
    loss = 1 + np.outer(draught, 0.5 * (1 - probes)) + np.outer(load, np.sin(np.pi * probes) / 3)
    rise = 110 * x**2 @ spread / loss
    return list((20 + 2 * rise / (1 + np.sqrt(1 + rise / 150))).T)


MACHINES = by_name(
    Machine(
        mixer,
        [(0, 1)] * 2,
        [(58, 75), (1, 3), (30, 48)],
        [
            Outcome("temperature", 0.3, target_context=2, tolerance=1),
            Outcome("flow", 0.15, target=11, tolerance=0.5),
        ],
    ),
    Machine(
        spin_coater,
        [(1000, 6000), (10, 60), (0, 0.5)],
        [(12, 35), (1.1, 2.2)],
        [Outcome("thickness", 0.02, target_context=1, tolerance=0.05)],
    ),
    Machine(
        espresso,
        [(200, 500), (14, 22), (6, 11), (86, 96)],
        [(0, 25), (-0.5, 0.5), (30, 44)],
        [
            Outcome("seconds", 0.7, target=29, tolerance=1.5),
            Outcome("extraction", 0.25, target=20, tolerance=0.5),
            Outcome("strength", 0.1, target=10, tolerance=0.3),
        ],
    ),
    Machine(
        dyeing,
        [(0.05, 2)] * 3 + [(10, 80), (50, 100)],
        [(0, 15), (0, 0.15), (52, 68)],
        [
            Outcome("lightness", 0.3, target_context=2, tolerance=1),
            Outcome("red_green", 0.5, target=18, tolerance=1.5),
            Outcome("yellow_blue", 0.5, target=10, tolerance=1.5),
            Outcome("bleeding", 0.08, target=0.4, tolerance=0.25),
        ],
    ),
    Machine(
        beamline,
        [(0, 1.2)] * 4 + [(-1, 1)] * 4,
        [(0.85, 1.15), (-0.8, 0.8), (-0.8, 0.8)],
        [
            Outcome("x", 0.03, target=1, tolerance=0.1),
            Outcome("y", 0.03, target=-0.5, tolerance=0.1),
            Outcome("width", 0.02, target=1.3, tolerance=0.06),
            Outcome("height", 0.02, target=1.3, tolerance=0.06),
        ],
    ),
    Machine(
        hotplate,
        [(0, 1)] * 12,
        [(0, 1), (0, 1), (120, 180)],
        [Outcome(f"probe_{i}", 1.5, target_context=2, tolerance=4) for i in range(6)],
    ),
)
