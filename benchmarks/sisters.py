"""A log from a sister machine, marked by a choice in the context: what head start does it give?

    python benchmarks/sisters.py tuning|held-out [none] [250] [5000] [wrong] [--only NAME ...]

The machines are those of targets.py. The sister's knobs are offset by 7% of their range, its
outcomes have gains that differ by up to 15%, and zeros that differ by up to 15% of their spread.
Its log explores around the centre by σ. The `wrong` log has 250 rows from a machine whose knobs are
also exchanged and reversed. The figure is the share of the gap closed, by live rollouts.
"""

import numpy as np
from ablations import applied
from outcome_machines.base import Machine
from outcome_machines.runs import command_line, train
from targets import MACHINES, SETS, closed

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream

LOG_ROWS = {"none": 0, "250": 250, "5000": 5000, "wrong": 250}
COUNTS = (4, 5, 8, 16, 25)
KNOB_OFFSET, GAIN_ERROR, ZERO_ERROR = 0.07, 0.15, 0.15
SISTER, OWN = [1, 0], [0, 1]


def marked(contexts: Array, machine: list[int]) -> Array:
    return np.concatenate([contexts, np.broadcast_to(machine, (*contexts.shape[:-1], 2))], axis=-1)


class OwnMachine:
    """An optimiser whose contexts end in the mark of the machine that is tuned."""

    def __init__(self, machine: Machine, seed: int) -> None:
        self.optimizer = cmore.GlobalCMORE(
            machine.start,
            np.ptp(machine.bounds, axis=1) / 4,
            len(machine.contexts) + len(OWN),
            bounds=machine.bounds,
            seed=seed,
            outcomes=[outcome.declaration() for outcome in machine.outcomes],
        )

    def ask(self, context: Array) -> Array:
        return self.optimizer.ask(marked(context, OWN))

    def tell(self, context: Array, *result: object) -> None:
        self.optimizer.tell(marked(context, OWN), *result)

    def predict(self, contexts: Array) -> Array:
        return self.optimizer.predict(marked(contexts, OWN))


def sister_log(machine: Machine, n: int, is_wrong: bool, seed: int) -> tuple[Array, Array, Array]:
    """The contexts, the parameters and the outcomes of `n` rollouts."""
    rng, (low, high) = stream(seed, f"sister {machine.name}"), machine.bounds.T
    offsets = KNOB_OFFSET * rng.choice([-1, 1], len(low))
    gains, zeros = rng.uniform(-1, 1, (2, len(machine.outcomes))) * [[GAIN_ERROR], [ZERO_ERROR]]
    contexts = rng.uniform(*np.transpose(machine.contexts), (n, len(machine.contexts)))
    shares = np.clip(0.5 + rng.standard_normal((n, len(low))) / 4, 0, 1)
    acting = (1 - np.roll(shares, 1, axis=1) if is_wrong else shares) + offsets
    outcomes = machine.run(low + np.clip(acting, 0, 1) * (high - low), contexts)[1]
    middle, spread = np.median(outcomes, axis=0), outcomes.std(axis=0)
    outcomes = middle + (1 + gains) * (outcomes - middle) + zeros * spread
    outcomes += rng.normal(0, [outcome.noise for outcome in machine.outcomes], outcomes.shape)
    return contexts, low + shares * (high - low), outcomes


def sister_run(log: str, name: str, seed: int, *variants: str) -> list[float]:
    machine, shares = MACHINES[name], []
    with applied(variants):
        learner = OwnMachine(machine, seed)
        if LOG_ROWS[log]:
            contexts, params, outcomes = sister_log(machine, LOG_ROWS[log], log == "wrong", seed)
            learner.optimizer.tell(marked(contexts, SISTER), params, outcomes=outcomes)
        for _ in train(learner, machine, seed, COUNTS, lambda _, outcomes, __: (None, outcomes)):
            rewards = machine.run(learner.predict(machine.scored), machine.scored)[0]
            shares.append(closed(machine, rewards.mean()))
    return shares


def main() -> None:
    results = command_line(__doc__, sister_run, list(LOG_ROWS), SETS)
    print("| log |", " | ".join(map(str, COUNTS)), "| worst run at 8 | worst at any count |")
    print("| --- " * (len(COUNTS) + 3) + "|")
    for log, machines in results.items():
        shares = np.vstack(list(machines.values()))
        cells = *shares.mean(axis=0), shares[:, COUNTS.index(8)].min(), shares.min()
        print(f"| {log} |", " | ".join(f"{x:.0%}" for x in cells), "|")


if __name__ == "__main__":
    main()
