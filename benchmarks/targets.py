"""Machines with targets: the share of the gap that `predict` has closed, by rollouts.

    python benchmarks/targets.py tuning|held-out [GlobalCMORE] [outcomes] [reward] [BoTorch]

`GlobalCMORE` knows the targets. `outcomes` and `reward` are `GlobalCMORE` with nothing declared,
told minus the measured cost as a reward: the first with the outcomes, and the second without.
`BoTorch` needs `pip install botorch`.

The gap runs from the start's mean cost to the least that each context allows, without noise. The
time is CPU time in `ask` and `tell`, on one thread.
"""

import numpy as np
from ablations import applied
from outcome_machines import targets_held_out, targets_tuning
from outcome_machines.base import Machine
from outcome_machines.runs import PEER, Learner, command_line, global_cmore, train

from cmore._util.checks import Array

METHODS = ("GlobalCMORE", "outcomes", "reward", PEER)
SETS = {"tuning": targets_tuning.MACHINES, "held-out": targets_held_out.MACHINES}
MACHINES = {name: machine for chosen in SETS.values() for name, machine in chosen.items()}
COUNTS = (12, 20, 25, 50)


def learner(method: str, machine: Machine, seed: int) -> Learner:
    if method == PEER:
        from outcome_botorch import CompositeBoTorch

        return CompositeBoTorch(machine, seed)
    return global_cmore(machine, seed, declared=method == "GlobalCMORE")


def targets_run(method: str, name: str, seed: int, *variants: str) -> dict:
    """The mean reward of `predict`, which is minus its cost, at each count."""
    machine, rewards = MACHINES[name], []

    def told(_: float, outcomes: Array, context: Array) -> tuple:
        if method in ("GlobalCMORE", PEER):
            return None, outcomes
        cost = machine.cost(outcomes[None], context[None])[0]
        return -cost, outcomes if method == "outcomes" else None

    with applied(variants):
        optimizer = learner(method, machine, seed)
        for run in train(optimizer, machine, seed, COUNTS, told):
            rewards.append(machine.run(optimizer.predict(machine.scored), machine.scored)[0].mean())
            seconds = run.seconds
    return {"rewards": rewards, "seconds": seconds / COUNTS[-1]}


def closed(machine: Machine, reward: float) -> float:
    """The share of the gap that this mean reward of the scored contexts closes."""
    start = machine.run(machine.start, machine.scored)[0].mean()
    return float((reward - start) / (machine.best_rewards().mean() - start))


def figures(name: str, run: dict) -> dict[str, float]:
    pairs = zip(COUNTS, run["rewards"], strict=True)
    return {f"closed at {n}": closed(MACHINES[name], reward) for n, reward in pairs}


def row(label: str, method: str, runs: list[tuple[str, dict]]) -> str:
    shares = np.array([list(figures(*run).values()) for run in runs])
    cells = " | ".join(f"{x:.0%}" for x in (*shares.mean(0), shares[:, -1].min(), shares.min()))
    seconds = np.mean([run["seconds"] for _, run in runs])
    return f"| {label} | {method} | {cells} | {1000 * seconds:.3g} |"


def main() -> None:
    results = command_line(__doc__, targets_run, METHODS, SETS)
    columns = [*map(str, COUNTS), "worst run at the end", "at any count", "ms a rollout"]
    print("| machine | method |", " | ".join(columns), "|\n" + "| --- " * (len(columns) + 2) + "|")
    for method, machines in results.items():
        for name, runs in machines.items():
            print(row(name, method, [(name, run) for run in runs]))
        print(row("all", method, [(name, run) for name, runs in machines.items() for run in runs]))


if __name__ == "__main__":
    main()
