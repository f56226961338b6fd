"""Wide contexts: the `feed` task with targets, a reward alone or a limit, beside other methods.

    python benchmarks/feed.py tuning|held-out|all|SIGNAL targets|reward|limit [METHOD ...]

`GlobalCMORE` sees the signal. `true` is given the hidden properties, and `none` no context.
`labels` gets a ridge regression's estimate of them, fitted to the true properties of all the run's
trials. `CMORE` and `paper`, its nuclear-norm model, take a reward alone. `PCA` and `SAAS` are
BoTorch on principal components and its MAP-SAAS model, which need `pip install botorch`.
"""

import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
from ablations import applied
from feed_task import BOUNDS, NOISE, SETS, TARGETS, TOLERANCE, Feed, feed
from harness import code_version, seed_range, seeded_parser, trials

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream
from cmore.experiments.methods import nuclear_on_images

COUNTS = {"targets": (30, 60, 120), "limit": (30, 60, 120), "reward": (120, 200, 400, 1000)}
PEERS = ("PCA", "SAAS")
LIMIT = 0.85  # of `heat`, which the start keeps in every context, and many a best setting does not


def learner(method: str, mode: str, width: int, seed: int) -> Any:
    if method in PEERS:
        from feed_botorch import WideBoTorch

        return WideBoTorch(method, seed)
    if method == "CMORE":
        return cmore.CMORE(np.zeros(4), 1.0, width, bounds=BOUNDS, seed=seed)
    if method == "paper":
        options = {"normalize": False, "window": 250, "kl_bound": 0.9, "batch_size": 35}
        return cmore.CMORE(
            np.zeros(4), 1.0, width, bounds=BOUNDS, seed=seed, model=nuclear_on_images(), **options
        )
    outcomes = [{"target": target, "tolerance": TOLERANCE} for target in TARGETS]
    outcomes = {"targets": outcomes, "limit": [*outcomes, {"max": LIMIT}], "reward": None}[mode]
    return cmore.GlobalCMORE(np.zeros(4), 1.0, width, BOUNDS, seed, outcomes=outcomes)


def heat(params: Array, z: Array) -> Array:
    """The limited outcome, which rises with the parameters' size and with the first property."""
    return np.sqrt(np.mean(params**2, axis=1) + 0.01) + 0.25 * z[:, 0]


def estimated(task: Feed, rows: Array) -> Array:
    """The properties of every row, by a ridge regression on these, tuned by leave-one-out."""
    x = (task.x - task.x[rows].mean(axis=0)) / (task.x[rows].std(axis=0) + 1e-12)
    gram, fits = x[rows] @ x[rows].T / x.shape[1], []
    for ridge in np.logspace(-8, 1, 19):
        inverse = np.linalg.inv(gram + 10 + ridge * np.eye(len(rows)))
        weights = inverse @ task.z[rows]
        fits.append((np.mean((weights.T / inverse.diagonal()) ** 2), weights))
    return (x @ x[rows].T / x.shape[1] + 10) @ min(fits, key=lambda fit: fit[0])[1]


def feed_run(method: str, mode: str, name: str, seed: int, most: int, *variants: str) -> dict:
    task, counts = feed(name, seed), [n for n in COUNTS[mode] if n <= most]
    order = stream(seed, "order").permutation(task.train)
    rows, rng = np.resize(order, counts[-1]), stream(seed, "noise")
    x = {"true": task.z, "none": task.z[:, :0]}.get(method, task.x)
    if method == "labels":
        x = estimated(task, order[: counts[-1]])
    closed, broken, seconds = [], [], 0.0
    with applied(variants), warnings.catch_warnings(action="ignore"):
        optimizer = learner(method, mode, x.shape[1], seed)
        for done, row in enumerate(rows, 1):
            began = time.process_time()
            params = optimizer.ask(x[row])
            true = task.outcomes(params[None], task.z[[row]])[0]
            hot = heat(params[None], task.z[[row]])
            read = np.append(true, hot[: mode == "limit"]) + rng.normal(
                0, NOISE, 3 + (mode == "limit")
            )
            if mode == "reward":
                optimizer.tell(x[row], params, -task.cost(read))
            else:
                optimizer.tell(x[row], params, None, read)
            seconds += time.process_time() - began
            broken.append(bool(hot[0] > LIMIT))
            if done in counts:
                closed.append(float(task.closed(optimizer.predict(x[task.scored]))))
    return {"closed": closed, "broken": float(np.mean(broken)), "seconds": seconds / len(rows)}


def peak_memory(name: str) -> float:
    """The most bytes that a run with targets allocates, beyond the task's own."""
    feed(name, 0).ends  # noqa: B018
    tracemalloc.start()
    feed_run("GlobalCMORE", "targets", name, 0, 120)
    return tracemalloc.get_traced_memory()[1]


def main() -> None:
    parser = seeded_parser(__doc__, seeds=5)
    parser.add_argument("signals")
    parser.add_argument("mode", choices=[*COUNTS, "memory"])
    parser.add_argument("methods", nargs="*", default=["GlobalCMORE"])
    parser.add_argument("--most", type=int, default=1000, help="trials in a run")
    parser.add_argument("--variant", nargs="+", default=[], help="as in scorecard.py")
    given = parser.parse_args()
    sets = {key: [each.__name__ for each in signals] for key, signals in SETS.items()}
    sets["all"] = sets["tuning"] + sets["held-out"]
    names, seeds = sets.get(given.signals, given.signals.split(",")), seed_range(given)
    if given.mode == "memory":
        print({name: f"{peak_memory(name) / 2**20:.1f} MiB" for name in names})
        return
    counts = " | ".join(str(n) for n in COUNTS[given.mode] if n <= given.most)
    print(f"| signal | method | {counts} | worst seed at the last | over the limit | ms a trial |")
    for method in given.methods:
        version = "feed-peers" if method in PEERS else code_version()
        cases = [
            (method, given.mode, n, s, given.most, *given.variant) for n in names for s in seeds
        ]
        runs = trials(feed_run, cases, version).values()
        rows = [[*run["closed"], run["broken"], run["seconds"]] for run in runs]
        table = np.reshape(rows, (len(names), len(seeds), -1))
        for name, own in zip([*names, "all"], [*table, table.mean(axis=0)], strict=True):
            *closed, broken, seconds = own.mean(axis=0)
            shares = " | ".join(f"{share:.0%}" for share in (*closed, own[:, -3].min()))
            broken = f"{broken:.2%}" * (given.mode == "limit")
            print(f"| {name} | {method} | {shares} | {broken} | {1000 * seconds:.3g} |")


if __name__ == "__main__":
    main()
