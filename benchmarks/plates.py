"""What asking for many trials at once costs, against single trials at the same count.

    python benchmarks/plates.py tuning|held-out [targets:48:8] [limits:48:8] [limits:96:24] [time]

Each case is a family of machines, a number of trials and a batch's size. All results of a batch are
told together. `time` compares one ask for 96 contexts with 96 single asks.
"""

import time
import warnings

import numpy as np
import safety
import targets
from ablations import applied
from harness import code_version, seed_range, seeded_parser, trials
from outcome_machines.runs import global_cmore, train

CASES = ("targets:48:8", "limits:48:8", "limits:96:24")


def told(reward: float, outcomes: np.ndarray, context: np.ndarray) -> tuple:
    return reward, outcomes


def plate_run(family: str, name: str, count: int, size: int, seed: int, *variants: str) -> dict:
    machine = (safety if family == "limits" else targets).MACHINES[name]
    heard = told if machine.has_limits else lambda _, outcomes, context: (None, outcomes)
    with applied(variants), warnings.catch_warnings(action="ignore"):
        optimizer = global_cmore(machine, seed, declared=True)
        (run,) = train(optimizer, machine, seed, [count], heard, size)
        rewards, outcomes = machine.run(optimizer.predict(machine.scored), machine.scored, 1.0)
    unsafe = safety.excess(machine, outcomes, machine.scored, 1.0) != 0
    broken = safety.excess(machine, run.outcomes, run.contexts, run.ages) != 0
    return {"closed": safety.closed(machine, rewards, unsafe), "broken": float(broken.mean())}


def time_ratio(name: str) -> float:
    """The time of one ask for 96 contexts, over that of 96 single asks, after 48 trials."""
    machine, seconds = safety.MACHINES[name], []
    contexts = np.resize(machine.scored, (96, len(machine.contexts)))
    for batches in ([contexts], contexts):
        optimizer = global_cmore(machine, 0, declared=True)
        list(train(optimizer, machine, 0, [48], told))
        began = time.process_time()
        for batch in batches:
            optimizer.ask(batch)
        seconds.append(time.process_time() - began)
    return seconds[0] / seconds[1]


def main() -> None:
    parser = seeded_parser(__doc__, seeds=5)
    parser.add_argument("set", choices=list(targets.SETS))
    parser.add_argument("cases", nargs="*", default=[*CASES, "time"])
    parser.add_argument("--variant", nargs="+", default=[], help="as in scorecard.py")
    given = parser.parse_args()
    seeds = seed_range(given)
    print("| machines | trials | at once | gap closed | worst seed | trials that break a limit |")
    for case in given.cases:
        if case == "time":
            print(f"96 at once take {time_ratio(next(iter(safety.SETS[given.set]))):.2f} as long")
            continue
        family, count, size = case.split(":")
        names = (safety if family == "limits" else targets).SETS[given.set]
        for at_once in (1, int(size)):
            variants = given.variant * (at_once > 1)
            cases = [(family, n, int(count), at_once, s, *variants) for n in names for s in seeds]
            runs = trials(plate_run, cases, code_version()).values()
            closed, broken = np.reshape(
                [[run[key] for run in runs] for key in ("closed", "broken")], (2, -1, len(seeds))
            )
            shares = f"{closed.mean():.0%} | {closed.mean(axis=0).min():.0%} | {broken.mean():.2%}"
            print(f"| {family} | {count} | {at_once} | {shares} |")


if __name__ == "__main__":
    main()
