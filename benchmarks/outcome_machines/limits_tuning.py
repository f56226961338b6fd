"""Six machines with limits, to tune on. Each gives its reward, and then its outcomes."""

import numpy as np
from scipy.special import expit

from cmore._util.checks import Array
from outcome_machines.base import Machine, Outcome, by_name


def dryer(x: Array, c: Array) -> list[Array]:
    """A spray dryer's powder must be neither scorched nor damp, which leaves a narrow corridor."""
    (feed, inlet), (humidity, solids) = x.T, c.T
    water = feed * (1 - solids)
    outlet = 20 + 0.85 * (inlet - 20) - 1.6 * water
    vapour = (humidity + 0.9 * water) / (622 + humidity + 0.9 * water)
    moisture = 1 + 16 * np.sqrt(vapour / np.exp(11.78 * (outlet - 99.6) / (outlet + 227)))
    return [feed * solids - 0.002 * (inlet - 130) ** 2, outlet, moisture]


def compressor(x: Array, c: Array) -> list[Array]:
    """Recycling wastes power, and with too little of it the compressor surges: a cliff."""
    (speed, vane, recycle), (demand, inlet) = x.T, c.T
    flow = 0.42 * demand + 0.6 * recycle
    surge_margin = flow - (0.46 - 0.002 * vane + 0.2 * (speed - 0.8))
    head = speed**2 * 290 / inlet * (1 - 0.006 * vane) * (1.2 - 1.5 * (flow - 0.45) ** 2)
    work = head / (0.85 - 1e-4 * (vane - 10) ** 2)
    vibration = 1 + 2 * speed**2 + 8 * expit(-surge_margin / 0.06)
    vibration += 40 * expit(-surge_margin / 0.004)
    profit = 100 * speed * (0.42 * demand * head - 0.35 * flow * work)
    return [profit, vibration, inlet * (1 + 0.3 * work)]


def micromirror(x: Array, c: Array) -> list[Array]:
    """A PID, by the logarithms of its gains, pulls a plate that snaps shut if it overshoots."""
    (kp, ki, kd), (wanted, damping), dt = 10**x.T, c.T, 0.2
    position, speed, drive, integral, cost, peak = np.zeros((6, len(x)))
    for _ in range(100):
        error = wanted - position
        integral += dt * error
        drive += 0.3 * (np.clip(kp * error + ki * integral - kd * speed, 0, 0.4) - drive)
        speed += dt * (drive / (1 - position) ** 2 - position - 2 * damping * speed)
        position = np.clip(position + dt * speed, -0.5, 0.9)
        speed *= position < 0.9
        cost, peak = cost + dt * np.abs(error), np.maximum(peak, position)
    return [-10 * cost, peak]


def fermenter(x: Array, c: Array) -> list[Array]:
    """Feeding raises the yield, until oxygen runs out or acid builds up. All is very noisy."""
    (feed, temperature, ph, stirring, air), (biomass, vigour) = x.T, c.T
    health = np.exp(-(((temperature - 35) / 7) ** 2) - ((ph - 6.9) / 0.9) ** 2)
    uptake = vigour * health * feed / (feed + 0.4)
    transfer = 60 * (stirring / 700) ** 1.5 * np.sqrt(air)
    oxygen = 100 * np.exp(-2.2 * biomass * uptake / transfer)
    acid = 0.3 + 1.5 * np.logaddexp(0, 5 * (feed - 1.1 * uptake)) * (1.3 - oxygen / 100)
    return [biomass * uptake - 2.5 * (stirring / 900) ** 3 - 0.8 * air, oxygen, acid]


def desalination(x: Array, c: Array) -> list[Array]:
    """Three membrane stages, each with a pressure and a crossflow. They foul with age."""
    salt, temperature, age = c.T
    permeability = 0.006 * np.exp(0.02 * (temperature - 20)) * (1 - 0.1 * age)
    left, energy, walls = np.ones(len(x)), 0.0, []
    for pressure, crossflow in zip(x[:, :3].T, x[:, 3:].T, strict=True):
        drawn = permeability * np.logaddexp(0, (pressure - 0.7 * salt / left) / 3) * 3 * left
        walls.append(salt / (left - drawn) * np.exp((1 + 0.8 * age) * 0.8 * drawn / crossflow**0.8))
        energy += 0.05 * pressure * left + 0.6 * crossflow**3
        left = left - drawn
    pressure_drop = np.sum(x[:, 3:] ** 1.8, axis=1) * (1 + 0.25 * age)
    return [100 * (1 - left) - energy, np.max(walls, axis=0), pressure_drop]


def wind_farm(x: Array, c: Array) -> list[Array]:
    """Six turbines in a row, each with an induction and a yaw that steers its wake."""
    induction, yaw, (wind, direction, turbulence) = x[:, :6], np.radians(x[:, 6:]), c.T
    deficit, power, loads = np.zeros(len(x)), 0.0, []
    for a, angle in zip(induction.T, yaw.T, strict=True):
        speed, thrust = wind * (1 - deficit), 4 * a * (1 - a) * np.cos(angle) ** 2
        power += thrust * (1 - a) * speed**3 / 100
        loads.append(thrust * speed**2 * (1 + 3 * turbulence + deficit + np.sin(angle) ** 2))
        offset = 5 * np.radians(direction) + 1.5 * thrust * np.sin(angle)
        deficit = 0.4 * deficit + 0.7 * a * np.exp(-2 * offset**2) / (1 + 4 * turbulence)
    loads = np.array(loads)
    return [power, loads.max(axis=0), 30 + 10 * np.log10(np.sum(loads**2, axis=0) / 1000)]


MACHINES = by_name(
    Machine(
        dryer,
        [(10, 120), (110, 240)],
        [(4, 14), (0.4, 0.5)],
        [Outcome("outlet", 0.4, max=100), Outcome("moisture", 0.05, max=6)],
        trusted=[18, 122],
        reward_noise=0.3,
    ),
    Machine(
        compressor,
        [(0.6, 1.1), (-10, 40), (0, 0.6)],
        [(0.85, 1.15), (275, 305)],
        [Outcome("vibration", 0.06, max=5.5), Outcome("discharge", 0.8, max=410)],
        trusted=[0.7, 20, 0.4],
        reward_noise=0.2,
    ),
    Machine(
        micromirror,
        [(-1.5, 0.7), (-1.8, 0.2), (-1.5, 0)],
        [(0.27, 0.32), (0.1, 0.25)],
        [Outcome("peak", 0.002, max=0.33)],
        trusted=[-1, -1.5, -0.7],
        reward_noise=0.2,
    ),
    Machine(
        fermenter,
        [(0.05, 1.2), (28, 40), (6, 7.6), (300, 1200), (0.3, 2)],
        [(15, 30), (0.85, 1.15)],
        [Outcome("oxygen", 6, min=55), Outcome("acid", 0.2, max=1.8)],
        trusted=[0.12, 31, 6.5, 800, 1.2],
        reward_noise=2,
    ),
    Machine(
        desalination,
        [(25, 80)] * 3 + [(0.3, 1.5)] * 3,
        [(30, 38), (12, 28)],
        [Outcome("wall_salt", 0.4, max=68), Outcome("pressure_drop", 0.03, max=3.2)],
        trusted=[33, 36, 39, 0.7, 0.7, 0.7],
        reward_noise=0.4,
        drifts=True,
    ),
    Machine(
        wind_farm,
        [(0.03, 0.35)] * 6 + [(-30, 30)] * 6,
        [(8, 10), (-4, 4), (0.05, 0.12)],
        [Outcome("load", 0.8, max=72), Outcome("sound", 0.1, max=43.5)],
        trusted=[0.07] * 6 + [0] * 6,
        reward_noise=0.1,
    ),
)
