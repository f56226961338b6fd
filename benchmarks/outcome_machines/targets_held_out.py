"""Nine machines with targets, held out. Each gives its outcomes."""

import numpy as np

from cmore._util.checks import Array
from outcome_machines.base import Machine, Outcome, by_name


def launcher(x: Array, c: Array) -> list[Array]:
    """A ball with drag must land at a wanted distance, after rising to a fixed height."""
    (speed, elevation), (tailwind, _) = x.T, c.T
    forward, upward = speed * np.cos(np.radians(elevation)), speed * np.sin(np.radians(elevation))
    apex = np.log1p(0.03 * upward**2 / 9.81) / 0.06
    seconds = np.sqrt(2 * apex / 9.81) + np.sqrt(2 * (apex + 1) / 9.81)
    return [tailwind * seconds + (forward - tailwind) * -np.expm1(-0.3 * seconds) / 0.3, 1 + apex]


def neutraliser(x: Array, c: Array) -> list[Array]:
    """Caustic and a buffer bring an acid stream to a pH, along a titration curve."""
    (caustic, buffer), (flow, acidity) = x.T, c.T
    return [6.5 + 1.3 * np.arcsinh((caustic - flow * acidity) / (0.3 * flow + 0.5 * buffer))]


def distillation(x: Array, c: Array) -> list[Array]:
    """The impurities at a column's two ends, as logarithms, which reflux and boil-up couple."""
    (reflux, drawn, pressure), (light, feed) = x.T, c.T
    stages = 14 * (1 - 0.9 / (0.6 + reflux)) / feed**0.3
    separation = np.exp(stages * np.log(2.3 - 0.18 * pressure))
    # The bottom's light share b solves: drawn · top(b) + (1 − drawn) · b = light.
    square, linear = (1 - drawn) * (separation - 1), 1 + (drawn - light) * (separation - 1)
    bottom = (np.sqrt(linear**2 + 4 * square * light) - linear) / (2 * square)
    return [np.log10(100 * (1 - bottom) / (1 + (separation - 1) * bottom)), np.log10(100 * bottom)]


def welding(x: Array, c: Array) -> list[Array]:
    """An arc's current, voltage, travel and stick-out give a bead of a wanted depth."""
    (current, voltage, travel, stickout), (thickness, preheat, _) = x.T, c.T
    heat = 0.8e-3 * current * voltage / travel * (1 + preheat / 600)
    width = 8 * heat**0.45 * (voltage / 25) ** 0.7 * (6 / thickness) ** 0.15
    depth = 3 * (current / 200) ** 1.4 * (7 / travel) ** 0.35 * (25 / voltage) ** 0.4
    depth *= (1 + preheat / 500) * (6 / thickness) ** 0.3 * np.exp(-0.02 * (stickout - 15))
    wire = 0.3 * current + 7e-5 * stickout * current**2
    return [width, depth, 1.5 * 1.13 * wire / travel / width]


def etcher(x: Array, c: Array) -> list[Array]:
    """A plasma etch with six targets and five parameters, so that not all can be met."""
    (source, bias, pressure, oxygen, chuck), (exposed, seasoning) = x.T, c.T
    ions = source / 800 * (20 / pressure) ** 0.3
    energy = np.sqrt(bias / 100 / ions)
    radicals = np.sqrt(source / 800 * pressure / 20) * (1 - oxygen) / (0.7 + exposed)
    radicals *= 1 + 0.15 * seasoning
    film = (0.1 + 4 * oxygen) * np.exp(-(chuck - 40) / 50)
    chemical, physical = 120 * radicals / (1 + film), 220 * ions * energy * radicals**0.3
    rate = chemical + physical
    return [
        rate,
        rate / (8 + 25 * ions * energy**2 / (1 + film)),
        90 - 6 * film / energy + 8 * chemical / rate,
        2 + 6 * (np.log(pressure / 14) - 0.5 * exposed) ** 2 + 1.5 * radicals,
        0.12 * chemical - 7 * film,
        chuck + 18 * ions * (1 + energy**2),
    ]


def moulding(x: Array, c: Array) -> list[Array]:
    """An injection-moulded part. The cycle that is wanted is too short for a flat one."""
    (melt, mould, speed, packing, holding, cooling), (viscosity, ambient) = x.T, c.T
    stiffness = viscosity * np.exp(-(melt - 230) / 45) * (speed / 60) ** -0.4
    freezing = 4 * np.log((melt - mould) / (120 - mould))
    packed = packing * -np.expm1(-2 * holding / freezing) / (1 + 0.4 * stiffness)
    shrinkage = 1.9 + 0.005 * (melt - 230) + 0.006 * (mould - ambient) - 0.9 * np.log1p(packed / 25)
    ejected = mould + (melt - mould) * np.exp(-(holding + cooling) / 9)
    warp = 0.1 + 0.35 * (ejected / 80) ** 2 + 0.1 * stiffness + (packed / 90) ** 2
    weight = 50 * (1 - 0.03 * shrinkage) - 0.6 * stiffness
    return [weight, shrinkage, warp, 4 + 100 / speed + holding + cooling]


def sagging_arm(x: Array, c: Array) -> list[Array]:
    """Seven elastic joints under a payload must hold a tool level, at a wanted point."""
    payload, lengths = c[:, :1], np.linspace(20, 8, 7)
    reaches = np.cumsum((lengths * np.cos(np.cumsum(x, axis=1)))[:, ::-1], axis=1)[:, ::-1]
    angles = np.cumsum(x - 2e-4 * (1 + payload) * reaches, axis=1)
    return [np.cos(angles) @ lengths, np.sin(angles) @ lengths, np.degrees(angles[:, -1])]


def rolling_mill(x: Array, c: Array) -> list[Array]:
    """Four stands that spring, each with a draft and a bending force; a speed, and a spray."""
    (speed, spray), (hardness, temperature, _) = x[:, 8:].T, c.T
    gauge, crown, waves, forces = 12.0, 60.0, 0.0, []
    for draft, bending in zip(x[:, :4].T, x[:, 4:8].T, strict=True):
        strength = hardness * np.exp((950 - temperature) / 350) * (speed / 8) ** 0.1
        forces.append(11 * strength * np.sqrt(gauge * draft) * (0.6 + draft))
        rolled = gauge * (1 - draft) + 0.012 * forces[-1]
        bent = 0.6 * crown * rolled / gauge + 1.6 * forces[-1] - 18 * bending
        waves = 0.5 * waves + bent / rolled - crown / gauge
        temperature = temperature - 450 / speed / np.sqrt(rolled) + 0.6 * forces[-1]
        gauge, crown = rolled, bent
    coiled = 30 + (temperature - 30) * np.exp(-(1 + 9 * spray) / speed / np.sqrt(gauge))
    return [gauge, crown, waves, temperature, coiled]


def optical_filter(x: Array, c: Array) -> list[Array]:
    """Twelve layers, by thickness in nm, must reflect given shares of six wavelengths."""
    tooling, index = c.T
    wavelengths = np.linspace(900, 1200, 6)
    admittance = np.full((len(x), 6), 1.52 + 0j)
    for layer, thickness in enumerate(x.T):
        n = 1.46 if layer % 2 else index[:, None]
        phase = 2 * np.pi * n * (thickness * tooling)[:, None] / wavelengths
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        admittance = (admittance * cos + n * sin) / (cos + admittance * sin / n)
    return list(100 * np.abs((1 - admittance) / (1 + admittance)).T ** 2)


MACHINES = by_name(
    Machine(
        launcher,
        [(6, 18), (20, 70)],
        [(-3, 3), (8, 15)],
        [
            Outcome("distance", 0.1, target_context=1, tolerance=0.3),
            Outcome("apex", 0.05, target=5.5, tolerance=0.2),
        ],
    ),
    Machine(
        neutraliser,
        [(0, 6), (0, 2)],
        [(0.7, 1.3), (1.5, 3.5)],
        [Outcome("ph", 0.06, target=7, tolerance=0.2)],
    ),
    Machine(
        distillation,
        [(1, 5), (0.35, 0.65), (1, 3)],
        [(0.44, 0.56), (0.8, 1.2)],
        [
            Outcome("top", 0.03, target=0.5, tolerance=0.08),
            Outcome("bottom", 0.03, target=0.7, tolerance=0.08),
        ],
    ),
    Machine(
        welding,
        [(120, 320), (18, 32), (3, 12), (10, 22)],
        [(4, 10), (0, 120), (2.5, 4.5)],
        [
            Outcome("width", 0.15, target=7.5, tolerance=0.4),
            Outcome("depth", 0.08, target_context=2, tolerance=0.2),
            Outcome("height", 0.06, target=2.6, tolerance=0.15),
        ],
    ),
    Machine(
        etcher,
        [(400, 1400), (30, 250), (8, 50), (0.02, 0.3), (15, 70)],
        [(0.1, 0.6), (-1, 1)],
        [
            Outcome("rate", 4, target=320, tolerance=12),
            Outcome("selectivity", 0.2, target=13, tolerance=0.5),
            Outcome("wall_angle", 0.12, target=89, tolerance=0.4),
            Outcome("unevenness", 0.15, target=2.5, tolerance=0.5),
            Outcome("undercut", 0.3, target=3, tolerance=0.8),
            Outcome("wafer", 0.8, target=65, tolerance=3),
        ],
    ),
    Machine(
        moulding,
        [(200, 270), (20, 70), (20, 120), (20, 100), (1, 10), (4, 30)],
        [(0.7, 1.4), (15, 35)],
        [
            Outcome("weight", 0.03, target=48, tolerance=0.1),
            Outcome("shrinkage", 0.02, target=1, tolerance=0.05),
            Outcome("warp", 0.02, target=0.4, tolerance=0.06),
            Outcome("cycle", 0.1, target=20, tolerance=1),
        ],
    ),
    Machine(
        sagging_arm,
        [(0.4, 1.6)] + [(-0.7, 0.3)] * 6,
        [(0, 3), (65, 85), (10, 40)],
        [
            Outcome("x", 0.3, target_context=1, tolerance=1),
            Outcome("y", 0.3, target_context=2, tolerance=1),
            Outcome("tilt", 0.6, target=0, tolerance=2),
        ],
    ),
    Machine(
        rolling_mill,
        [(0.15, 0.45)] * 4 + [(0, 1)] * 4 + [(5, 12), (0, 1)],
        [(0.85, 1.2), (980, 1040), (2.6, 4)],
        [
            Outcome("gauge", 0.02, target_context=2, tolerance=0.06),
            Outcome("crown", 1, target=30, tolerance=3),
            Outcome("waves", 0.2, target=0, tolerance=0.6),
            Outcome("finishing", 3, target=920, tolerance=8),
            Outcome("coiling", 4, target=600, tolerance=12),
        ],
    ),
    Machine(
        optical_filter,
        [(110, 170), (130, 200)] * 6,
        [(0.95, 1.05), (1.68, 1.78)],
        [
            Outcome(f"reflectance_{i}", 0.6, target=target, tolerance=2)
            for i, target in enumerate((10, 25, 38, 40, 32, 20))
        ],
    ),
)
