"""The time of a planner's `ask` with six outcomes, over that of another checkout, in one run.

    python benchmarks/ask_time.py OTHER/src

The two take turns, each in a process of its own, on the etcher of targets.py.
"""

import copy
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

COUNTS = (25, 100, 300)
ROUNDS = 3


def seconds_an_ask() -> list[float]:
    """After each of `COUNTS` rollouts, with whichever cmore this process imports."""
    from outcome_machines.runs import global_cmore
    from outcome_machines.targets_held_out import MACHINES

    machine, rng, found = MACHINES["etcher"], np.random.default_rng(0), []
    optimizer, (low, high) = global_cmore(machine, 0, True), np.transpose(machine.contexts)
    for count in COUNTS:
        while optimizer.rollouts < count:
            contexts = rng.uniform(low, high, (optimizer.due, len(low)))
            params = optimizer.ask(contexts)
            noise = rng.normal(0, [outcome.noise for outcome in machine.outcomes], (len(params), 6))
            optimizer.tell(contexts, params, outcomes=machine.run(params, contexts)[1] + noise)
        began = time.process_time()
        for context in machine.scored:
            copy.copy(optimizer).ask(context)  # a copy, so that no earlier ask is still waiting
        found.append((time.process_time() - began) / len(machine.scored))
    return found


def timed(source: Path | str) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


if __name__ == "__main__" and len(sys.argv) == 1:
    print(json.dumps(seconds_an_ask()))
elif __name__ == "__main__":
    sources = Path(__file__).parent.parent / "src", sys.argv[1]
    own, other = np.median([list(map(timed, sources)) for _ in range(ROUNDS)], axis=0)
    for count, mine, theirs in zip(COUNTS, own, other, strict=True):
        print(f"after {count}: {1000 * mine:.1f} ms, {mine / theirs:.2f} times the other's")
