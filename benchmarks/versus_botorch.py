"""The held-out machines, beside contextual BoTorch, which needs `pip install botorch`.

    python benchmarks/versus_botorch.py [BoTorch] [CMORE] [GlobalCMORE] [--seeds 2] [--only NAME]

Every method meets the same contexts and the same noise, one rollout at a time. "Closed" is the
share of the gap between the box's centre and each context's best that `predict` has closed.
"Earned" is the same scale for the rollouts so far, without their noise. The time is CPU time in
`ask` and `tell`, on one thread.
"""

import time
from typing import Any

import numpy as np
from harness import choices, trials
from machine_task import MachineTask
from machines import MACHINES

import cmore

METHODS = ("BoTorch", "CMORE", "GlobalCMORE")
BUDGETS = (50, 100, 300)


def build(method: str, task: MachineTask) -> Any:
    if method == "BoTorch":
        from contextual_botorch import ContextualBoTorch

        return ContextualBoTorch(task.bounds, task.ranges, task.seed)
    return getattr(cmore, method).from_policy(task.start, seed=task.seed)


def machine(method: str, name: str, seed: int) -> dict[str, Any]:
    """The gains of `predict` at each budget and of every rollout, and the seconds per rollout."""
    task = MachineTask(name, seed)
    optimizer, contexts = (
        build(method, task),
        task.sample(BUDGETS[-1], task.stream("training")).truth,
    )
    tried, learned, seconds = [], [], 0.0
    for context in contexts:
        seconds -= time.process_time()
        params = optimizer.ask(context)
        seconds += time.process_time()
        reward = task.rollout(params[None], context[None]).rewards[0]
        seconds -= time.process_time()
        optimizer.tell(context, params, reward)
        seconds += time.process_time()
        tried.append(params)
        if len(tried) in BUDGETS:
            learned.append(task.gain(optimizer.predict(task.scored), task.scored).mean())
    earned = task.gain(np.array(tried), contexts).tolist()
    return {"learned": learned, "earned": earned, "seconds": seconds / len(contexts)}


def figures(result: dict[str, Any], gap: float) -> list[float]:
    gains = [*result["learned"], *(np.mean(result["earned"][:n]) for n in BUDGETS)]
    return [*(gain / gap for gain in gains), result["seconds"]]


def row(problem: str, method: str, values: np.ndarray) -> str:
    shares = " | ".join(f"{share:.0%}" for share in values[:-1])
    return f"| {problem} | {method} | {shares} | {1000 * values[-1]:.3g} |"


def main() -> None:
    methods, names, seeds = choices(__doc__, METHODS, MACHINES, seeds=2)
    results = trials(machine, [(m, name, s) for s in seeds for name in names for m in methods])
    columns = [f"{what} {n}" for what in ("closed at", "earned over") for n in BUDGETS]
    print("| problem | method |", " | ".join(columns), "| ms a rollout |")
    print("| --- " * (len(columns) + 3) + "|")
    table = {method: [] for method in methods}
    for name in names:
        gap = MachineTask(name).gap()
        for method in methods:
            table[method].append(
                np.mean([figures(results[method, name, s], gap) for s in seeds], 0)
            )
            print(row(name, method, table[method][-1]))
    for summary in (np.mean, np.median):
        for method in methods:
            print(row(summary.__name__, method, summary(table[method], axis=0)))


if __name__ == "__main__":
    main()
