"""Goals on outcomes: Pareto fronts, and the least cost at which a yield stays in its range.

    python benchmarks/goals.py tuning|held-out [fronts] [BoTorch] [costs]

`fronts` is the hypervolume of the true outcomes of `front`'s settings after 40 trials, as a share
of the true front's. `BoTorch` runs `qLogNoisyExpectedHypervolumeImprovement` on the problems with
no context, and its front is that of its trials. `costs` is the true cost of `predict` after 50
trials, over the least that keeps a yield of 80. Each parameter and context runs from 0 to 1.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from ablations import applied
from evolution import best_per_context
from harness import code_version, seed_range, seeded_parser, trials
from scipy.stats import qmc

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream

FRONT_TRIALS, COST_TRIALS = 40, 50
LEAST_YIELD, TOLERANCE, YIELD_NOISE = 80.0, 1.0, 0.5


class Task(NamedTuple):
    """`simulate` gives outcomes to minimise, of which none past its `reference` counts."""

    simulate: Callable[[Array, Array], list[Array]]
    n_params: int
    n_contexts: int = 0
    reference: tuple[float, ...] = ()

    def run(self, x: Array, context: Array) -> Array:
        rows = np.broadcast_to(context, (len(x), self.n_contexts))
        return np.column_stack(self.simulate(x, rows))

    def scored(self, n: int) -> Array:
        return qmc.Sobol(self.n_contexts, seed=0).random(n) if self.n_contexts else np.empty((1, 0))


def branin_currin(x: Array, c: Array) -> list[Array]:
    a, b, u, v = 15 * x[:, 0] - 5, 15 * x[:, 1], x[:, 0], np.maximum(x[:, 1], 1e-9)
    branin = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    ratio = np.polyval([2300, 1900, 2092, 60], u) / np.polyval([100, 500, 4, 20], u)
    return [branin + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10, -np.expm1(-0.5 / v) * ratio]


def truss(x: Array, c: Array) -> list[Array]:
    """The four-bar truss, RE21 of Tanabe and Ishibuchi (2020)."""
    root, low = np.sqrt(2), np.sqrt([1, 2, 2, 1])
    a = (low + (3 - low) * x).T
    volume = 200 * (2 * a[0] + root * a[1] + np.sqrt(a[2]) + a[3])
    return [volume, 0.01 * (2 / a[0] + 2 * root / a[1] - 2 * root / a[2] + 2 / a[3])]


def dtlz2(x: Array, c: Array) -> list[Array]:
    """Three goals whose front is an eighth of a sphere (Deb et al. 2002)."""
    radius, (a, b) = 1 + np.sum((x[:, 2:] - 0.5) ** 2, axis=1), np.pi / 2 * x[:, :2].T
    return [radius * np.cos(a) * np.cos(b), radius * np.cos(a) * np.sin(b), radius * np.sin(a)]


def spheres(x: Array, c: Array) -> list[Array]:
    """The distances to two points, of which one moves with the context."""
    moving = np.column_stack([0.2 + 0.3 * c[:, 0], np.full((len(x), 2), [0.8, 0.3])])
    return [np.sum((x - moving) ** 2, axis=1), np.sum((x - [0.8, 0.2, 0.6]) ** 2, axis=1)]


def triangle(x: Array, c: Array) -> list[Array]:
    corners = [[0.2, 0.2, 0.3], [0.8, 0.3, 0.5], [0.4, 0.9, 0.6]]
    return [np.sum((x - corner) ** 2, axis=1) for corner in corners]


def fonseca(x: Array, c: Array) -> list[Array]:
    """A concave front (Fonseca and Fleming 1995)."""
    return [-np.expm1(-np.sum((3 * x - 1.5 + s * 0.5**0.5) ** 2, axis=1)) for s in (-1, 1)]


def _reacted(x: Array, c: Array) -> tuple[Array, Array]:
    """The product and the by-product of A → B → C, in percent."""
    forward = np.exp(1.6 * x[:, 0] + 0.6 * c[:, 0] - 0.3) * (0.5 + 1.5 * x[:, 2])
    decay, hours = 0.02 * np.exp(2.5 * x[:, 0]), 0.2 + 2 * x[:, 1]
    product = forward / (forward - decay) * (np.exp(-decay * hours) - np.exp(-forward * hours))
    return 100 * product, 100 * (-np.expm1(-forward * hours) - product)


def reactor(x: Array, c: Array) -> list[Array]:
    """What is not made, against the by-product and the catalyst."""
    product, waste = _reacted(x, c)
    return [100 - product, waste + 10 * x[:, 2]]


def dryer(x: Array, c: Array) -> list[Array]:
    """Moisture, energy and time."""
    hours = 0.3 + x[:, 2]
    rate = (0.6 + 2 * x[:, 0]) * np.sqrt(0.3 + x[:, 1])
    energy = hours * (0.3 + x[:, 0]) * (0.5 + x[:, 1] ** 2)
    return [(0.7 + 0.5 * c[:, 0]) * np.exp(-rate * hours), energy, hours]


def batch_cost(x: Array, c: Array) -> list[Array]:
    return [1 + x[:, 0] + 2 * x[:, 1] + 3 * x[:, 2], _reacted(x, c)[0]]


def washing_cost(x: Array, c: Array) -> list[Array]:
    work = (0.3 + 3 * x[:, 0]) * (0.4 + 2 * x[:, 1]) ** 0.7 / (0.8 + 0.8 * c[:, 0])
    return [0.5 + 2 * x[:, 0] + x[:, 1] ** 2 + x[:, 1], -100 * np.expm1(-work)]


def leaching_cost(x: Array, c: Array) -> list[Array]:
    freed = 100 - 40 * (1 - x[:, 0]) ** 2 * (0.6 + 0.8 * c[:, 0])
    dissolved = -np.expm1(-(1 + 6 * x[:, 1]) * (0.3 + x[:, 2]) * (1.1 - 0.4 * c[:, 1]))
    price = 1 + 3 * x[:, 0] ** 2 + 2 * x[:, 1] + 1.5 * x[:, 2]
    return [price, freed * dissolved - 30 * (x[:, 3] - 0.6) ** 2]


def coupling_cost(x: Array, c: Array) -> list[Array]:
    loading = 0.5 * 10 ** x[:, 0]
    active = loading / (loading + 0.15 + 0.25 * c[:, 0]) * (1 - 0.25 * np.exp(-4 * x[:, 1]))
    return [1 + loading + 1.5 * x[:, 1], 105 * active * np.exp(-((x[:, 2] - 0.65) ** 2))]


def brewing_cost(x: Array, c: Array) -> list[Array]:
    conversion = np.tanh((0.4 + 2 * x[:, 0]) * (0.5 + x[:, 1]) * (1 + 0.3 * x[:, 3]))
    loss = 25 * (x[:, 2] - 0.3 - 0.3 * c[:, 0]) ** 2 + 20 * (x[:, 4] - 0.45) ** 2
    return [2 + 4 * x[:, 0] + 2 * x[:, 1] + x[:, 3] + 0.3 * x[:, 2], 95 * conversion - loss]


FRONTS = {
    "tuning": [
        Task(spheres, 3, 1, (0.9, 0.9)),
        Task(fonseca, 2, 0, (1.05, 1.05)),
        Task(triangle, 3, 0, (0.7, 0.7, 0.7)),
    ],
    "held-out": [
        Task(branin_currin, 2, 0, (18.0, 6.0)),
        Task(truss, 4, 0, (3051.0, 0.0437)),
        Task(reactor, 3, 1, (90.0, 18.0)),
        Task(dtlz2, 4, 0, (1.1, 1.1, 1.1)),
        Task(dryer, 3, 1, (1.1, 2.7, 1.4)),
    ],
}
COSTS = {
    "tuning": [Task(batch_cost, 3, 1), Task(washing_cost, 2, 1)],
    "held-out": [Task(leaching_cost, 4, 2), Task(coupling_cost, 3, 1), Task(brewing_cost, 5, 1)],
}
TASKS = {t.simulate.__name__: t for sets in (FRONTS, COSTS) for ts in sets.values() for t in ts}


def hypervolume(points: Array, reference: Array) -> float:
    """The volume that the points dominate: exact in two goals, and by thin slices in three."""
    points = points[(points < reference).all(axis=1)]
    points = points[np.argsort(points[:, 0])]
    if points.shape[1] == 2 or not len(points):
        heights = reference[1] - np.minimum.accumulate(points[:, 1])
        return float(np.diff(np.append(points[:, 0], reference[0])) @ heights)
    edges = np.linspace(points[:, 2].min(), reference[2], 401)
    tops = (edges[:-1] + edges[1:]) / 2
    areas = [hypervolume(points[points[:, 2] <= top, :2], reference[:2]) for top in tops]
    return float(np.sum(areas) * (edges[1] - edges[0]))


@cache
def true_volume(name: str, context: tuple[float, ...]) -> float:
    """Of many points, of which a share lies on each face of the box, as a front often does."""
    task = TASKS[name]
    x = np.clip(1.3 * qmc.Sobol(task.n_params, seed=0).random(2**17) - 0.15, 0, 1)
    return hypervolume(task.run(x, np.array(context)), np.array(task.reference))


def learned(task: Task, seed: int, outcomes: list[dict], noise: Array) -> tuple:
    """An optimiser after a trial for each row of `noise`, and the seconds that a trial took."""
    bounds, began = [[0, 1]] * task.n_params, time.process_time()
    optimizer = cmore.GlobalCMORE(
        [0.5] * task.n_params, 0.25, task.n_contexts, bounds, seed, outcomes=outcomes
    )
    contexts = stream(seed, "contexts").random((len(noise), task.n_contexts))
    for context, error in zip(contexts, noise, strict=True):
        params = optimizer.ask(context)
        optimizer.tell(context, params, outcomes=task.run(params[None], context)[0] + error)
    return optimizer, (time.process_time() - began) / len(noise)


def botorch_trials(task: Task, seed: int) -> Array:
    import torch
    from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.utils.sampling import draw_sobol_samples
    from gpytorch import ExactMarginalLogLikelihood

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    box = torch.tensor([[0.0], [1.0]], dtype=torch.double).repeat(1, task.n_params)
    x = draw_sobol_samples(box, 2 * task.n_params + 2, 1, seed=seed)[:, 0]
    while len(x) < FRONT_TRIALS:
        model = SingleTaskGP(x, -torch.tensor(task.run(x.numpy(), np.empty(0))))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        gain = qLogNoisyExpectedHypervolumeImprovement(
            model, [-r for r in task.reference], x, prune_baseline=True
        )
        x = torch.cat([x, optimize_acqf(gain, box, 1, num_restarts=4, raw_samples=256)[0]])
    return x.numpy()


def goal_run(kind: str, name: str, seed: int, *variants: str) -> dict:
    task, began = TASKS[name], time.process_time()
    with applied(variants), warnings.catch_warnings(action="ignore"):
        if kind == "costs":
            return cost_figures(task, seed)
        if kind == "BoTorch":
            fronts = [botorch_trials(task, seed)]
            seconds = (time.process_time() - began) / FRONT_TRIALS
        else:
            goals = [{"goal": "minimize"}] * len(task.reference)
            optimizer, seconds = learned(task, seed, goals, np.zeros(FRONT_TRIALS))
            fronts = [np.array([f.params for f in optimizer.front(c)]) for c in task.scored(4)]
    shares = [
        hypervolume(task.run(x, c), np.array(task.reference)) / true_volume(name, tuple(c))
        for x, c in zip(fronts, task.scored(4), strict=True)
    ]
    return {"figure": float(np.mean(shares)), "ms a trial": 1000 * seconds}


def cost_figures(task: Task, seed: int) -> dict:
    def score(x: Array, contexts: Array) -> Array:
        cost, made = task.run(x, contexts).T
        return -cost - 100 * np.maximum(LEAST_YIELD - made, 0)

    goals = [{"goal": "minimize"}, {"target": [LEAST_YIELD, np.inf], "tolerance": TOLERANCE}]
    noise = stream(seed, "noise").normal(0, [0, YIELD_NOISE], (COST_TRIALS, 2))
    optimizer, contexts = learned(task, seed, goals, noise)[0], task.scored(16)
    best = best_per_context(score, np.array([[0.0, 1.0]] * task.n_params), contexts)
    cost, made = task.run(optimizer.predict(contexts), contexts).T
    over = np.mean(cost / task.run(best, contexts)[:, 0]) - 1
    return {
        "figure": float(over),
        "% short by a tolerance": 100 * np.mean(made < LEAST_YIELD - TOLERANCE),
    }


def main() -> None:
    parser = seeded_parser(__doc__, seeds=5)
    parser.add_argument("set", choices=list(FRONTS))
    parser.add_argument("kinds", nargs="*", default=["fronts", "costs"])
    parser.add_argument("--variant", nargs="+", default=[], help="as in scorecard.py")
    given = parser.parse_args()
    for kind in given.kinds:
        version = "goal-peers" if kind == "BoTorch" else code_version()
        for task in (COSTS if kind == "costs" else FRONTS)[given.set]:
            if kind == "BoTorch" and task.n_contexts:
                continue
            name = task.simulate.__name__
            cases = [(kind, name, seed, *given.variant) for seed in seed_range(given)]
            runs = list(trials(goal_run, cases, version).values())
            figures, others = np.transpose([list(run.values()) for run in runs])
            worst = figures.max() if kind == "costs" else figures.min()
            other = f"{others.mean():.3g} {list(runs[0])[1]}"
            print(f"| {name} | {kind} | {figures.mean():.1%} | worst {worst:.1%} | {other} |")


if __name__ == "__main__":
    main()
