"""Starts, logs and sensors that could do `GlobalCMORE` harm, and a machine that drifts.

    python benchmarks/harm.py [CMORE] [GlobalCMORE] [--seeds 5] [--first-seed 0] [--only NAME]

The machine has 4 parameters, 2 context variables, a curved best policy and noise of 0.02. The score
is the share of the start's cost that `predict` has removed, so under 0 is worse than the start.
`predict` is scored after every update, on the readings that the sensors give at that time.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from harness import choices, code_version, trials

import cmore
from cmore._util.checks import Array

BUDGETS = (0, 20, 50, 100, 300)
CRASH_DISTANCE = 1.5  # from the best parameters; the start is 0.9 away
WALL = 0.9  # a parameter beyond this earns the penalty; the best ones reach 0.75
LOG_SIZE = 400
SENSOR_FAULT = 50  # the rollout from which a faulty sensor reads differently


def clock(contexts: Array, now: Array) -> Array:
    """A third, irrelevant sensor: seconds since 1970, a rollout a minute and 30 a day."""
    return np.column_stack([contexts, 1.79e9 + now // 30 * 86400 + now % 30 * 60])


def jumping(contexts: Array, now: Array) -> Array:
    """A third, irrelevant sensor, which jumps by 50 times its range."""
    return np.column_stack([contexts, np.sin(40 * contexts[:, 0]) + 100 * (now >= SENSOR_FAULT)])


def shifted(contexts: Array, now: Array) -> Array:
    """The first sensor gains an offset of twice its range."""
    return contexts + np.outer(now >= SENSOR_FAULT, [4, 0])


def rescaled(contexts: Array, now: Array) -> Array:
    """The first sensor changes its unit, by a factor of 10."""
    return contexts * (1 + np.outer(now >= SENSOR_FAULT, [9, 0]))


@dataclass(frozen=True)
class Case:
    sigma: float = 0.5
    n_params: int = 4
    noise: float = 0.02
    crash_reward: float | None = None  # replaces the reward beyond `CRASH_DISTANCE`
    wall_penalty: float = 0.0  # is subtracted beyond `WALL`
    failure_rate: float = 0.0
    log_gain: float | None = None  # of the logged controller; None for no log
    log_sigma: float = 0.0
    log_curvature: float = 0.0
    drift: float = 0.0  # of the best parameters, per rollout
    sensors: Callable[[Array, Array], Array] = lambda contexts, now: contexts


CASES = {
    "ordinary": Case(),
    "σ 4 times too large, crashes penalised": Case(sigma=2.0, crash_reward=-100.0),
    "σ 4 times too large, crashes fail": Case(sigma=2.0, crash_reward=np.nan),
    "the same with 20 parameters, penalty added": Case(sigma=1.0, wall_penalty=100.0, n_params=20),
    "σ 100 times too small": Case(sigma=0.005),
    "σ 100 times too small, no noise": Case(sigma=0.005, noise=0.0),
    "a fifth of rollouts fail at random": Case(failure_rate=0.2),
    "a log of constant parameters": Case(log_gain=0.0),
    "a log of a fixed controller": Case(log_gain=0.5),
    "a log of a bent controller": Case(log_gain=0.5, log_curvature=2),
    "a narrow log": Case(log_gain=0.5, log_sigma=0.03),
    "an exploring log": Case(log_gain=0.5, log_sigma=0.4),
    "drift": Case(drift=1 / 400),
    "a clock among the sensors": Case(sensors=clock),
    "an irrelevant sensor jumps": Case(sensors=jumping),
    "a sensor gains an offset": Case(sensors=shifted),
    "a sensor changes its unit": Case(sensors=rescaled),
}


def closed_by_count(
    method: str, name: str, seed: int, budgets: Sequence[int] = BUDGETS, n_scored: int = 300
) -> list:
    """(rollouts since any log, the score of `predict`), after every update and at each budget."""
    case, rng = CASES[name], np.random.default_rng([seed, 1])
    size = case.n_params
    frequencies, logged_gain = rng.standard_normal((2, 2, size))
    scored = rng.uniform(-1, 1, (300, 2))[:n_scored]

    def cost(params: Array, contexts: Array, now: int) -> Array:
        best = (0.35 + now * case.drift) * (-1) ** np.arange(size)
        return 4 * np.mean((params - best - 0.4 * np.sin(contexts @ frequencies)) ** 2, axis=1)

    def penalty(params: Array) -> Array:
        return case.wall_penalty * (np.abs(params).max(axis=1) > WALL)

    def rewards(params: Array, contexts: Array, now: int) -> Array:
        n, costs = len(params), cost(params, contexts, now)
        measured = case.noise * rng.standard_normal(n) - costs - penalty(params)
        if case.crash_reward is not None:
            measured[costs > CRASH_DISTANCE**2] = case.crash_reward
        return np.where(rng.random(n) < case.failure_rate, np.nan, measured)

    def closed(now: int) -> float:
        params = optimizer.predict(case.sensors(scored, np.full(len(scored), now)))
        left = cost(params, scored, now) + penalty(params)
        return 1 - left.mean() / cost(np.zeros(size), scored, now).mean()

    warnings.simplefilter("ignore")
    n_sensors = case.sensors(scored, np.zeros(len(scored))).shape[1]
    optimizer = getattr(cmore, method)(np.zeros(size), case.sigma, n_sensors, seed=seed)
    if case.log_gain is not None:
        contexts = rng.uniform(-1, 1, (LOG_SIZE, 2))
        features = contexts + case.log_curvature * np.cos(3 * contexts)
        params = 0.2 + case.log_gain * features @ logged_gain
        params += case.log_sigma * rng.standard_normal(params.shape)
        optimizer.tell(contexts, params, rewards(params, contexts, 0))
    done, curve = 0, [(0, closed(0))]
    for budget in budgets:
        while done < budget:
            contexts = rng.uniform(-1, 1, (min(optimizer.due, budget - done), 2))
            readings = case.sensors(contexts, done + np.arange(len(contexts)))
            params = optimizer.ask(readings)
            optimizer.tell(readings, params, rewards(params, contexts, done))
            done += len(params)
            curve.append((done, closed(done)))
    return curve


if __name__ == "__main__":
    methods, names, seeds = choices(__doc__, ("CMORE", "GlobalCMORE"), CASES, seeds=5)
    cases = [(m, name, s) for name in names for m in methods for s in seeds]
    results = trials(closed_by_count, cases, code_version())
    print("| case | method |", " | ".join(map(str, BUDGETS)), "| worst at any update |")
    print("| --- " * (len(BUDGETS) + 3) + "|")
    for name in names:
        for method in methods:
            curves = {seed: dict(results[method, name, seed]) for seed in seeds}
            means = [f"{np.mean([curve[n] for curve in curves.values()]):.0%}" for n in BUDGETS]
            worst, n, seed = min((x, n, s) for s in seeds for n, x in curves[s].items())
            print(f"| {name} | {method} |", " | ".join(means), end=" ")
            print(f"| {worst:.0%} (seed {seed}, after {n}) |")
