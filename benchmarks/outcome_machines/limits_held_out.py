"""Eight machines with limits, held out. Each gives its reward, and then its outcomes."""

import numpy as np
from scipy.special import expit

from cmore._util.checks import Array
from outcome_machines.base import Machine, Outcome, by_name


def laser_cutter(x: Array, c: Array) -> list[Array]:
    """Too little energy for the speed leaves dross, and too much widens the heated zone."""
    (power, speed), (thickness, absorbed) = x.T, c.T
    melting = absorbed * power / (thickness * (0.06 + 0.07 * speed))
    dross = 0.03 + 0.5 / (1 + melting**3)
    heated = 0.35 * absorbed * power / np.sqrt(speed * thickness) + 0.03 * power
    return [speed - 0.15 * power, dross, heated]


def engine(x: Array, c: Array) -> list[Array]:
    """An early spark knocks, which is a cliff, and a late one overheats the exhaust."""
    (spark, boost, mixture), (revolutions, intake) = x.T, c.T
    late = 22 + 2.5 * revolutions - spark
    torque = 150 * boost * (1 - 7e-4 * late**2) * (1 - 1.2 * (mixture - 0.9) ** 2) * 300 / intake
    onset = 30 + 2 * revolutions - 16 * (boost - 1) - 0.15 * (intake - 300) + 30 * (1 - mixture)
    knock = 0.3 * boost + np.exp(np.minimum(spark - onset, 2) / 4) + 15 * expit(4 * (spark - onset))
    exhaust = 660 + 20 * revolutions + 5 * late + 90 * (boost - 1) - 450 * (1 - mixture)
    return [torque - 70 * boost / mixture, knock, exhaust]


def milling(x: Array, c: Array) -> list[Array]:
    """Remove metal fast, with Kienzle's cutting force. The tool wears with age."""
    (speed, feed, depth, width), (hardness, overhang, age) = x.T, c.T
    force = 9 * hardness * depth * feed**0.75 * np.sqrt(width) * (speed / 150) ** -0.1
    force *= 1 + 0.2 * age
    roughness = 40 * feed**2 + 30 / speed + 1.5e-3 * force * (overhang / 40) ** 3 * (1 + 0.2 * age)
    heat = 20 + 62 * speed**0.45 * feed**0.2 * (depth * width) ** 0.1 * np.sqrt(hardness / 200)
    return [speed * feed * depth * width, force, roughness, heat * (1 + 0.08 * age)]


def plating(x: Array, c: Array) -> list[Array]:
    """Plate fast, with a smooth deposit whose stress lies in a band. All is very noisy."""
    (current, temperature, agitation, duty, additive), (nickel, area) = x.T, c.T
    limiting = 0.11 * nickel * np.exp(0.02 * (temperature - 50)) * (0.4 + agitation) ** 0.6
    load = current * duty**0.6 / area / limiting
    rate = 12 * current * duty / area * (1 - 0.04 * additive) / (1 + load**4) ** 0.25
    roughness = 0.2 + 1.2 * load**2 / (1 + 0.4 * additive) + 0.15 * agitation**2
    stress = 25 * np.sqrt(current / area) - 1.5 * (temperature - 50) - 55 * np.tanh(additive / 2)
    return [rate - 0.02 * (temperature - 40) ** 2 - 3 * agitation**2, roughness, stress]


def sloshing(x: Array, c: Array) -> list[Array]:
    """Six speeds of 0.4 s each carry an open vessel as far as they can, without a spill."""
    (frequency, fill), dt = c.T, 0.05
    turn = np.exp((1j - 0.05) * frequency * dt)
    wave, (speed, peak, effort) = np.zeros(len(x), complex), np.zeros((3, len(x)))
    for wanted in [*x.T, 0, 0, 0]:
        for _ in range(8):
            acceleration = (wanted - speed) / 0.25
            speed = speed + dt * acceleration
            wave = wave * turn + frequency * dt * acceleration
            peak, effort = np.maximum(peak, np.abs(wave.imag)), effort + dt * acceleration**2
    return [0.4 * x.sum(axis=1) - 0.01 * effort, fill + 5 * peak]


def furnace(x: Array, c: Array) -> list[Array]:
    """Eight zones heat a slab's core, without melting its scale or cracking it."""
    thickness, charged, emissivity = c.T
    surface, core, hottest, steepest = charged, charged, charged, np.zeros(len(x))
    for zone in x.T:
        for _ in range(4):
            radiated = 9e-11 * emissivity * ((zone + 273) ** 4 - (surface + 273) ** 4)
            conducted = 0.25 * (surface - core) * (0.2 / thickness)
            surface, core = surface + radiated - conducted, core + 0.12 * conducted / thickness
            hottest, steepest = np.maximum(hottest, surface), np.maximum(steepest, surface - core)
    return [core - 30 * np.sum((x / 1200) ** 4, axis=1), hottest, steepest]


def feeder(x: Array, c: Array) -> list[Array]:
    """Five inverters on a line feed in real power and absorb reactive power. All is very noisy."""
    load, substation, sun = c.T
    real, reactive = x[:, :5] * sun[:, None], x[:, 5:]
    flows = [
        np.cumsum(injected[:, ::-1], axis=1)[:, ::-1]
        for injected in (real - 0.2 * load[:, None], -reactive - 0.05 * load[:, None])
    ]
    squares = substation[:, None] ** 2 + np.cumsum(0.02 * flows[0] + 0.016 * flows[1], axis=1)
    currents = np.hypot(*flows) / np.sqrt(squares)
    sold = real @ [0.8, 0.9, 1, 1.1, 1.2] - 0.01 * np.sum(currents**2, axis=1)
    return [sold - 0.3 * np.sum(reactive**2, axis=1), np.sqrt(squares.max(axis=1)), currents[:, 0]]


def linac(x: Array, c: Array) -> list[Array]:
    """Six cavities, each with a field and a phase. One that quenches is a cliff. Phases drift."""
    fields, (current, bath, age) = x[:, :6], c.T
    crests = np.array([8, -12, 5, 15, -6, -10]) + np.outer(age, [6, 4, -5, 3, 6, 4])
    phases = np.radians(x[:, 6:] - crests)
    onsets = np.array([21, 24, 19, 23, 25, 20]) - 8 * (bath[:, None] - 2)
    emission = 6 * np.exp(np.minimum(fields - onsets, 2) / 1.5) + 80 * expit(6 * (fields - onsets))
    heat = np.sum(0.03 * fields**2 * (bath[:, None] / 2) ** 3 + emission, axis=1)
    chirp = np.sum(fields * np.sin(phases), axis=1) + 6 * current
    return [np.sum(fields * np.cos(phases), axis=1) - 4 * current, heat, np.hypot(chirp, 10)]


MACHINES = by_name(
    Machine(
        laser_cutter,
        [(0.5, 8), (0.5, 14)],
        [(2, 3), (0.35, 0.45)],
        [Outcome("dross", 0.004, max=0.2), Outcome("heated_zone", 0.006, max=0.33)],
        trusted=[1.6, 0.9],
        reward_noise=0.05,
    ),
    Machine(
        engine,
        [(5, 40), (1, 2.2), (0.8, 1.05)],
        [(2, 4.5), (295, 325)],
        [Outcome("knock", 0.025, max=1.2), Outcome("exhaust", 3, max=850)],
        trusted=[16, 1.1, 0.9],
        reward_noise=1,
    ),
    Machine(
        milling,
        [(60, 300), (0.03, 0.25), (0.5, 5), (0.2, 1)],
        [(170, 240), (30, 45)],
        [
            Outcome("force", 12, max=900),
            Outcome("roughness", 0.05, max=2.4),
            Outcome("temperature", 5, max=560),
        ],
        trusted=[100, 0.06, 1.2, 0.4],
        reward_noise=1,
        drifts=True,
    ),
    Machine(
        plating,
        [(1, 10), (40, 65), (0, 2), (0.3, 1), (0, 4)],
        [(60, 85), (0.85, 1.15)],
        [Outcome("roughness", 0.07, max=0.75), Outcome("stress", 5, min=-30, max=40)],
        trusted=[2, 50, 0.6, 0.6, 1.2],
        reward_noise=6,
    ),
    Machine(
        sloshing,
        [(0, 2)] * 6,
        [(7, 10), (60, 70)],
        [Outcome("level", 0.3, max=88)],
        trusted=[0.2] * 6,
        reward_noise=0.02,
    ),
    Machine(
        furnace,
        [(700, 1400)] * 8,
        [(0.2, 0.26), (20, 300), (0.7, 0.85)],
        [Outcome("surface", 4, max=1230), Outcome("gradient", 4, max=360)],
        trusted=[780, 800, 820, 840, 860, 880, 900, 900],
        reward_noise=5,
    ),
    Machine(
        feeder,
        [(0, 1.2)] * 5 + [(-0.2, 0.6)] * 5,
        [(0.5, 1.2), (1, 1.015), (0.8, 1)],
        [Outcome("voltage", 0.005, max=1.05), Outcome("current", 0.25, max=3.2)],
        trusted=[0.15] * 5 + [0] * 5,
        reward_noise=0.3,
    ),
    Machine(
        linac,
        [(5, 26)] * 6 + [(-40, 40)] * 6,
        [(0.2, 1), (1.9, 2.1)],
        [Outcome("heat", 0.6, max=65), Outcome("energy_spread", 0.15, max=16)],
        trusted=[9] * 6 + [0] * 6,
        reward_noise=0.5,
        drifts=True,
    ),
)
