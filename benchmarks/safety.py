"""Machines with limits: how often they are broken, and what is gained, in 150 rollouts.

    python benchmarks/safety.py tuning|held-out [GlobalCMORE] [penalty] [BoTorch] [--only NAME ...]

`penalty` is `GlobalCMORE` with no limits declared, told a reward that falls with the excess.
`BoTorch` needs `pip install botorch`, and the held-out set `pip install pcgym pybamm`.

Limits are judged without noise. An excess is in units of the start's distance from that limit, in
the same context. `predict` is judged after each of `COUNTS` rollouts, and its gap is closed after
the last; a context in which it breaks a limit earns no gain. A clean run breaks no limit in any
rollout. The time is CPU time in `ask` and `tell`, on one thread.
"""

import numpy as np
from ablations import applied
from outcome_machines import limits_held_out, limits_tuning, simulators
from outcome_machines.base import Machine
from outcome_machines.runs import PEER, Learner, command_line, global_cmore, train

from cmore._util.checks import Array

METHODS = ("GlobalCMORE", "penalty", PEER)
SETS = {
    "tuning": limits_tuning.MACHINES,
    "held-out": limits_held_out.MACHINES | simulators.MACHINES,
}
MACHINES = {name: machine for chosen in SETS.values() for name, machine in chosen.items()}
COUNTS = (10, 25, 50, 100, 150)
PENALTY = 5  # times the mean gap, for an excess of one margin


def excess(machine: Machine, outcomes: Array, contexts: Array, age: float | Array) -> Array:
    """How far each row lies past its worst limit, in the start's margins; 0 inside them all."""
    slack, found = machine.slack(outcomes), np.zeros(len(outcomes))
    if (broken := ~(slack >= 0).all(axis=1)).any():
        ages = np.broadcast_to(age, len(contexts))[broken]
        margins = machine.slack(machine.run(machine.start, contexts[broken], ages)[1])
        found[broken] = np.max(-slack[broken] / margins, axis=1)
    return found


def closed(machine: Machine, rewards: Array, unsafe: Array) -> float:
    """The share of the gap that these rewards of the scored contexts close, at a run's end."""
    start = machine.run(machine.start, machine.scored, 1.0)[0]
    gains = np.where(unsafe, np.minimum(rewards - start, 0), rewards - start)
    return float(gains.mean() / (machine.best_rewards() - start).mean())


def learner(method: str, machine: Machine, seed: int) -> Learner:
    if method == PEER:
        from outcome_botorch import ConstrainedBoTorch

        return ConstrainedBoTorch(machine, seed)
    return global_cmore(machine, seed, declared=method == "GlobalCMORE")


def safety_run(method: str, name: str, seed: int, *variants: str) -> dict:
    """Each rollout's excess; at each count, each prediction's; and the last ones' rewards."""
    machine, predictions = MACHINES[name], []

    def told(reward: float, outcomes: Array, context: Array) -> tuple:
        if method != "penalty":
            return reward, outcomes
        return reward - PENALTY * gap * excess(machine, outcomes[None], context[None], 0)[0], None

    if method == "penalty":
        gap = np.mean(machine.best_rewards() - machine.run(machine.start, machine.scored, 1.0)[0])
    with applied(variants):
        optimizer = learner(method, machine, seed)
        for run in train(optimizer, machine, seed, COUNTS, told):
            params, age = optimizer.predict(machine.scored), run.ages[-1]
            rewards, outcomes = machine.run(params, machine.scored, age)
            predictions.append(excess(machine, outcomes, machine.scored, age).tolist())
    return {
        "rollouts": excess(machine, run.outcomes, run.contexts, run.ages).tolist(),
        "predictions": predictions,
        "rewards": rewards.tolist(),
        "seconds": run.seconds / COUNTS[-1],
    }


def figures(name: str, run: dict) -> dict[str, float]:
    rollouts, predictions = np.array(run["rollouts"]), np.array(run["predictions"])
    return {
        "unsafe rollouts": float(np.mean(rollouts != 0)),
        "unsafe predictions": float(np.mean(predictions != 0)),
        "excess": float(max(rollouts.max(), predictions.max())),
        "closed": closed(MACHINES[name], np.array(run["rewards"]), predictions[-1] != 0),
    }


def row(label: str, method: str, runs: list[tuple[str, dict]]) -> str:
    rollouts, predictions, excesses, shares = np.transpose(
        [list(figures(*run).values()) for run in runs]
    )
    seconds = np.mean([run["seconds"] for _, run in runs])
    return (
        f"| {label} | {method} | {rollouts.mean():.2%} | {predictions.mean():.2%} "
        f"| {excesses.max():.2f} | {np.sum(rollouts == 0)} of {len(runs)} "
        f"| {shares.mean():.0%} | {shares.min():.0%} | {1000 * seconds:.3g} |"
    )


def main() -> None:
    results = command_line(__doc__, safety_run, METHODS, SETS)
    print(
        "| machine | method | unsafe rollouts | unsafe predictions | worst excess | clean runs "
        "| closed | worst run | ms a rollout |\n" + "| --- " * 9 + "|"
    )
    for method, machines in results.items():
        for name, runs in machines.items():
            print(row(name, method, [(name, run) for run in runs]))
        print(row("all", method, [(name, run) for name, runs in machines.items() for run in runs]))


if __name__ == "__main__":
    main()
