"""Starts and logs that could do `GlobalCMORE` harm, and a machine that drifts.

    python benchmarks/harm.py [CMORE] [GlobalCMORE] [--seeds 5] [--only NAME]

The machine has 4 parameters, 2 context variables, a curved best policy and noise of 0.02. The score
is the share of the start's cost that `predict` has removed, so under 0 is worse than the start.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from harness import choices, trials

import cmore
from cmore._util.checks import Array

BUDGETS = (0, 20, 50, 100, 300)
SAFE = 1.5  # a crash comes this far from the best parameters; the start is 0.9 away

CASES = {
    "ordinary": {},
    "σ 4 times too large, crashes penalised": {"sigma": 2.0, "crash": -100.0},
    "σ 4 times too large, crashes fail": {"sigma": 2.0, "crash": np.nan},
    "the same with 20 parameters, penalty added": {"sigma": 1.0, "wall": -100.0, "size": 20},
    "σ 100 times too small": {"sigma": 0.005},
    "σ 100 times too small, no noise": {"sigma": 0.005, "noise": 0.0},
    "a fifth of rollouts fail at random": {"lost": 0.2},
    "a log of constant parameters": {"log": (0.0, 0.0)},
    "a log of a fixed controller": {"log": (0.5, 0.0)},
    "a log of a bent controller": {"log": (0.5, 0.0), "bend": 2},
    "a narrow log": {"log": (0.5, 0.03)},
    "an exploring log": {"log": (0.5, 0.4)},
    "drift": {"drift": 1 / 400},
}


def harmed(method: str, name: str, seed: int, budgets: Sequence[int] = BUDGETS) -> list[float]:
    case, rng = CASES[name], np.random.default_rng([seed, 1])
    size = case.get("size", 4)
    waves, old = rng.standard_normal((2, 2, size))
    scored = rng.uniform(-1, 1, (300, 2))

    def cost(params: Array, contexts: Array, now: int) -> Array:
        best = (0.35 + now * case.get("drift", 0)) * (-1) ** np.arange(size)
        return 4 * np.mean((params - best - 0.4 * np.sin(contexts @ waves)) ** 2, axis=1)

    def rewards(params: Array, contexts: Array, now: int) -> Array:
        n, costs = len(params), cost(params, contexts, now)
        measured = case.get("noise", 0.02) * rng.standard_normal(n) - costs
        if "crash" in case:
            measured[costs > SAFE**2] = case["crash"]
        measured += case.get("wall", 0) * (np.abs(params).max(axis=1) > 0.9)
        return np.where(rng.random(n) < case.get("lost", 0), np.nan, measured)

    warnings.simplefilter("ignore")
    optimizer = getattr(cmore, method)(np.zeros(size), case.get("sigma", 0.5), 2, seed=seed)
    if "log" in case:
        (gain, spread), contexts = case["log"], rng.uniform(-1, 1, (400, 2))
        params = 0.2 + gain * (contexts + case.get("bend", 0) * np.cos(3 * contexts)) @ old
        params += spread * rng.standard_normal((400, 4))
        optimizer.tell(contexts, params, rewards(params, contexts, 0))
    done, closed = 0, []
    for budget in budgets:
        while done < budget:
            contexts = rng.uniform(-1, 1, (min(optimizer.due, budget - done), 2))
            params = optimizer.ask(contexts)
            optimizer.tell(contexts, params, rewards(params, contexts, done))
            done += len(params)
        params = optimizer.predict(scored)
        now, first = (cost(p, scored, done) for p in (params, np.zeros(size)))
        now -= case.get("wall", 0) * (np.abs(params).max(axis=1) > 0.9)
        closed.append(1 - now.mean() / first.mean())
    return closed


if __name__ == "__main__":
    methods, names, seeds = choices(__doc__, ("CMORE", "GlobalCMORE"), CASES, seeds=5)
    results = trials(harmed, [(m, name, s) for name in names for m in methods for s in seeds])
    print("| case | method |", " | ".join(map(str, BUDGETS)), "| worst at any time |")
    print("| --- " * (len(BUDGETS) + 3) + "|")
    for name in names:
        for method in methods:
            closed = np.array([results[method, name, seed] for seed in seeds])
            shares = " | ".join(f"{x:.0%}" for x in (*closed.mean(axis=0), closed.min()))
            print(f"| {name} | {method} | {shares} |")
