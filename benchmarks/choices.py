"""Choices as parameters, beside BayBE, Optuna and BoTorch's mixed model.

    python benchmarks/choices.py tables|machines [GlobalCMORE] [batches] [BayBE] [Optuna] [BoTorch]

The figures are the share of the gap from a random setting to each context's best that `predict`
closes. `batches` is `GlobalCMORE` asked for 8 at once. CMORE_DATA is the folder of the tables. The
peers need `pip install baybe optuna botorch`.
"""

import time
import warnings

import numpy as np
from ablations import applied
from choice_problems import NOISE, SETS, ChoiceProblem, problem
from harness import code_version, seed_range, seeded_parser, trials

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream

COUNTS = (24, 48, 96)
BATCHES = {"batches": 8, "BayBE": 8}  # BayBE fits its model once for each


class Ours:
    """`GlobalCMORE` as a problem file would start it, with a column for each context choice."""

    def __init__(self, task: ChoiceProblem, seed: int) -> None:
        self.contexts, counts = task.contexts, np.array(task.params)
        bounds = np.column_stack([0 * counts, np.where(counts, counts - 1, 1)])
        width, start = sum(k or 1 for k in task.contexts), np.where(counts, 0, 0.5)
        self.optimizer = cmore.GlobalCMORE(start, 0.25, width, bounds, seed, choices=counts)

    def encoded(self, contexts: Array) -> Array:
        pairs = zip(contexts.T[..., None], self.contexts, strict=True)
        return np.hstack([c == np.arange(k) if k else c for c, k in pairs]).astype(float)

    def ask(self, contexts: Array) -> Array:
        return self.optimizer.ask(self.encoded(contexts))

    def tell(self, contexts: Array, params: Array, rewards: Array) -> None:
        self.optimizer.tell(self.encoded(contexts), params, rewards)

    def predict(self, contexts: Array) -> Array:
        return self.optimizer.predict(self.encoded(contexts))


def choice_run(method: str, name: str, seed: int, most: int, *variants: str) -> dict:
    task, size, closed, seconds = problem(name, seed), BATCHES.get(method, 1), [], 0.0
    shares = stream(seed, "contexts").random((COUNTS[-1], len(task.contexts)))
    contexts = task.sample(task.contexts, shares)
    noise = stream(seed, "noise").normal(0, 0 if task.told else NOISE, COUNTS[-1])
    with applied(variants), warnings.catch_warnings(action="ignore"):
        if method in ("GlobalCMORE", "batches"):
            learner = Ours(task, seed)
        else:
            import choice_peers

            learner = getattr(choice_peers, method)(task, seed)
        for end in range(size, most + 1, size):
            batch, began = contexts[end - size : end], time.process_time()
            params = learner.ask(batch)
            rewards = (task.told or task.reward)(params, batch) + noise[end - size : end]
            learner.tell(batch, params, rewards)
            seconds += time.process_time() - began
            if end in COUNTS:
                closed.append(task.closed(learner.predict(task.scored)))
    return {"closed": closed, "seconds": seconds / most}


def main() -> None:
    parser = seeded_parser(__doc__, seeds=5)
    parser.add_argument("set", choices=list(SETS))
    parser.add_argument("methods", nargs="*", default=["GlobalCMORE"])
    parser.add_argument("--most", type=int, choices=COUNTS[1:], default=COUNTS[-1], help="trials")
    parser.add_argument("--variant", nargs="+", default=[], help="as in scorecard.py")
    given = parser.parse_args()
    names, seeds = SETS[given.set], seed_range(given)
    counts = " | ".join(str(count) for count in COUNTS if count <= given.most)
    print(f"| problem | method | {counts} | worst seed at 48 | ms a trial |")
    for method in given.methods:
        version = code_version() if method in ("GlobalCMORE", "batches") else "choice-peers"
        cases = [
            (method, name, seed, given.most, *given.variant) for name in names for seed in seeds
        ]
        runs = trials(choice_run, cases, version).values()
        table = np.reshape(
            [[*r["closed"], r["seconds"]] for r in runs], (len(names), len(seeds), -1)
        )
        for name, rows in zip([*names, "all"], [*table, table.mean(axis=0)], strict=True):
            shares = " | ".join(f"{x:.0%}" for x in (*rows.mean(axis=0)[:-1], rows[:, 1].min()))
            print(f"| {name} | {method} | {shares} | {1000 * rows[:, -1].mean():.3g} |")


if __name__ == "__main__":
    main()
