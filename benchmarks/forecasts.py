"""Are the forecasts' ranges honest, and is `predict` ever clearly worse than the start?

    python benchmarks/forecasts.py tuning|held-out [targets] [limits] [reward] [outcomes]

Each family runs one rollout at a time. From the 10th on, every reading is compared with the 90%
range that `suggest` gave for it. `predict` is scored after each of the first 30 rollouts and every
fifth from there, as the share of the gap closed, on 16 of the machine's contexts. `reward` and
`outcomes` are the machines with targets, told as in targets.py.
"""

import warnings

import numpy as np
import safety
import targets
from ablations import applied
from harness import code_version, seed_range, seeded_parser, trials
from outcome_machines.runs import global_cmore, train

from cmore._util.checks import Array

FAMILIES = ("targets", "limits", "reward", "outcomes")
FIRST_JUDGED, ROLLOUTS, N_SCORED = 10, 60, 16
COUNTS = (*range(1, 30), *range(30, ROLLOUTS + 1, 5))
CLEARLY_WORSE = -0.1


class Watched:
    """An optimiser that notes, for each rollout, which readings lay within their ranges."""

    def __init__(self, optimizer) -> None:
        self.optimizer, self.predict, self.held = optimizer, optimizer.predict, []

    def ask(self, context: Array) -> Array:
        self._forecast = self.optimizer.suggest(context)
        return self._forecast.params

    def tell(self, context: Array, params: Array, reward, outcomes) -> None:
        pairs = [(self._forecast.reward, reward)] * (reward is not None)
        for j, value in enumerate(() if outcomes is None else outcomes):
            pairs.append((self._forecast.outcomes.get(f"outcome{j}"), value))
        self.held.append([bool(r and r.low <= value <= r.high) for r, value in pairs])
        self.optimizer.tell(context, params, reward, outcomes)


def watched_run(family: str, name: str, seed: int, *variants: str) -> dict:
    machine = (safety if family == "limits" else targets).MACHINES[name]
    scored, best, shares = machine.scored[:N_SCORED], machine.best_rewards()[:N_SCORED], []

    def told(reward: float, outcomes: Array, context: Array) -> tuple:
        if family in ("targets", "limits"):
            return reward if family == "limits" else None, outcomes
        cost = machine.cost(outcomes[None], context[None])[0]
        return -cost, outcomes if family == "outcomes" else None

    with applied(variants), warnings.catch_warnings(action="ignore"):
        learner = Watched(global_cmore(machine, seed, declared=family in ("targets", "limits")))
        start = machine.run(machine.start, scored, 1.0)[0].mean()
        for _ in train(learner, machine, seed, COUNTS, told):
            reward = machine.run(learner.predict(scored), scored, 1.0)[0].mean()
            shares.append((reward - start) / (best.mean() - start))
    return {"held": np.mean(learner.held[FIRST_JUDGED:], axis=1).tolist(), "closed": shares}


def main() -> None:
    parser = seeded_parser(__doc__, seeds=3)
    parser.add_argument("set", choices=list(targets.SETS))
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--variant", nargs="+", default=[], help="as in scorecard.py")
    given = parser.parse_args()
    print(
        "| family | ranges that held | in trials 11 to 20 | least machine | most machine "
        "| worst `predict` | runs under −10% |\n" + "| --- " * 7 + "|"
    )
    for family in given.families:
        names, seeds = (
            (safety if family == "limits" else targets).SETS[given.set],
            seed_range(given),
        )
        cases = [(family, name, seed, *given.variant) for name in names for seed in seeds]
        runs = trials(watched_run, cases, code_version(*given.variant)).values()
        held = np.reshape([run["held"] for run in runs], (len(names), len(seeds), -1))
        worst, by_machine = np.array([min(run["closed"]) for run in runs]), held.mean(axis=(1, 2))
        shares = held.mean(), held[..., :10].mean(), by_machine.min(), by_machine.max(), worst.min()
        cells = " | ".join(f"{share:.0%}" for share in shares)
        print(f"| {family} | {cells} | {np.sum(worst < CLEARLY_WORSE)} of {len(worst)} |")


if __name__ == "__main__":
    main()
