"""`MORE` beside the `cmaes` package, at equal rollouts. Needs `pip install cmaes`.

python benchmarks/versus_cmaes.py
"""

import numpy as np
from cmaes import CMA
from harness import trials
from problems import rosenbrock, sphere

import cmore

CASES = {"sphere": (sphere, (250, 500, 1000)), "rosenbrock": (rosenbrock, (1000, 2500, 5000))}
METHODS = ("cmaes", "MORE, batch of 10", "MORE, batch of 50")


def costs(method: str, name: str, seed: int) -> list[float]:
    """The cost of the mean at each budget, in 10 dimensions. `cmaes` has a population of 10."""
    cost, budgets = CASES[name]
    start, found = np.random.default_rng(seed).normal(size=10), []
    cma = CMA(start, 1.0, seed=seed)
    more = cmore.MORE(start, 1.0, batch_size=50 if "50" in method else 10, seed=seed)
    for used in range(10, budgets[-1] + 1, 10):
        if method == "cmaes":
            params = np.array([cma.ask() for _ in range(10)])
            cma.tell(list(zip(params, cost(params), strict=True)))
        else:
            params = more.ask(10)
            more.tell(params, -cost(params))
        if used in budgets:
            found.append(cost((cma.mean if method == "cmaes" else more.predict())[None])[0])
    return found


if __name__ == "__main__":
    results = trials(costs, [(m, name, s) for m in METHODS for name in CASES for s in range(9)])
    print({name: budgets for name, (_, budgets) in CASES.items()})
    for m in METHODS:
        medians = [np.median([results[m, name, s] for s in range(9)], axis=0) for name in CASES]
        print(f"| {m} |", " | ".join(f"{x:.1e}" for x in np.concatenate(medians)), "|")
