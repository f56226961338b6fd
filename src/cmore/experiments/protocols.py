"""The paper's experiments as data: which lines each figure has, and how long they run."""

import sys
from dataclasses import dataclass, replace

from cmore.experiments.methods import METHODS, TASKS, TUNED, Method
from cmore.experiments.trials import Job
from cmore.models import APG, NuclearNorm, RidgePCA

LABELS = {
    "default": "cmore default",
    "nuclear": "C-MORE Nuc. Norm",
    "ridge": "C-MORE Ridge",
    "ridge-pca": "C-MORE Ridge+PCA",
    "creps": "C-REPS PCA",
    "ccmaes": "C-CMA-ES",
}
_QUICK_ITERATIONS = 20  # for --quick, which only checks that everything runs


@dataclass(frozen=True)
class Line:
    """One method in one figure. The paper's curve of the same `label`, if any, goes beside it."""

    label: str
    method: Method
    group: str = "stated"  # or "tuned", or the title of a panel of the C-REPS sweep
    max_trials: int = sys.maxsize  # these two cut short a line that is very slow
    max_iterations: int = sys.maxsize


@dataclass(frozen=True)
class Experiment:
    """`metric` is the score that its figure plots."""

    task: str
    metric: str
    lines: tuple[Line, ...]
    trials: int
    iterations: int

    def sized(self, trials: int | None, quick: bool) -> "Experiment":
        """This experiment with another number of trials, or cut short."""
        iterations = _QUICK_ITERATIONS if quick else self.iterations
        return replace(self, trials=trials or (1 if quick else self.trials), iterations=iterations)

    def jobs(self, line: Line) -> list[Job]:
        """A line's trials. Tuning uses seeds from 100 up, so these are never tuned on."""
        seeds = range(min(self.trials, line.max_trials))
        length = min(self.iterations, line.max_iterations)
        return [Job(self.task, line.method, seed, length) for seed in seeds]

    def all_jobs(self) -> list[Job]:
        return [job for line in self.lines for job in self.jobs(line)]


def _experiment(task: str, metric: str, trials: int, lines: list[Line]) -> Experiment:
    return Experiment(task, metric, tuple(lines), trials, TASKS[task].iterations)


def _comparison(task: str) -> list[Line]:
    """The default, the methods that the paper runs on `task`, and every method after tuning."""
    shown = (
        ("nuclear", "ridge-pca") if task == "arm6" else ("nuclear", "ridge", "ridge-pca", "creps")
    )
    stated = [Line(LABELS[name], METHODS[task][name]) for name in ("default", *shown)]
    return stated + [Line(LABELS[name], method, "tuned") for name, method in TUNED[task].items()]


_QUADRATIC = METHODS["quadratic"]
_EXACT = _QUADRATIC["nuclear"].but(model=NuclearNorm(1e-5, 2e-5, tolerance=1e-10))
_FROM_RIDGE = _QUADRATIC["nuclear"].but(model=APG(1e-5, 2e-5, 300, printed=True, from_ridge=True))
_CONVERGED = TUNED["quadratic"]["nuclear"].but(model=NuclearNorm(1e-13, 1e-9, 1e-12))
_QUADRATIC_LINES = [
    *(
        # Tuning held this solver to 10 steps. With all it needs, late updates take many seconds.
        replace(line, method=_CONVERGED, max_trials=3, max_iterations=25)
        if line.method is TUNED["quadratic"]["nuclear"]
        else line
        for line in _comparison("quadratic")
    ),
    Line("Nuc. Norm, exact", _EXACT, max_trials=1),
    Line("Nuc. Norm, from ridge", _FROM_RIDGE, max_trials=3),
]
_DEFAULT = Line(LABELS["default"], _QUADRATIC["default"])
_PCA_SWEEP = [
    Line(f"dz = {dz}", _QUADRATIC["ridge-pca"].but(model=RidgePCA(dz, 1e-5)))
    for dz in (3, 6, 10, 20)
]
_CREPS_SWEEP = [
    Line(f"dz = {dz}", METHODS["planar-arm"]["creps"].but(kl_bound=kl, components=dz), f"ε = {kl}")
    for kl in (0.1, 0.9)
    for dz in (10, 20, 30, 40)
]

EXPERIMENTS = {
    "quadratic": _experiment("quadratic", "log_reward", 10, _QUADRATIC_LINES),
    "quadratic-pca": _experiment("quadratic", "log_reward", 10, [_DEFAULT, *_PCA_SWEEP]),
    "planar-arm": _experiment("planar-arm", "reward", 3, _comparison("planar-arm") + _CREPS_SWEEP),
    "arm6": _experiment("arm6", "reward", 3, _comparison("arm6")),
    "arm6-side": _experiment("arm6-side", "reward", 3, [_DEFAULT]),
}
