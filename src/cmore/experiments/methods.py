"""Tasks and methods by name, and the settings of each method on each task."""

from dataclasses import dataclass, field, replace
from typing import Any

from cmore._util.checks import Array
from cmore.models import APG, CrossValidated, NuclearNorm, Ridge, RidgePCA
from cmore.models.quadratic.model import Estimator
from cmore.optimizers import CCMAES, CMORE, CREPS, GlobalCMORE
from cmore.optimizers.base import Optimizer
from cmore.tasks import Arm6, Football, PlanarArm, Quadratic, Room
from cmore.tasks.base import Task

TASKS: dict[str, type[Task]] = {
    "quadratic": Quadratic,
    "planar-arm": PlanarArm,
    "room": Room,
    "arm6": Arm6,
    "arm6-side": Arm6,
    "football": Football,
}


def make_task(name: str, seed: int, **options: Any) -> Task:
    """The task of this name, with any of its class's `options`."""
    if name == "arm6-side":
        options["side"] = True
    return TASKS[name](seed=seed, **options)


@dataclass(frozen=True)
class Method:
    """An optimiser with its options. `pretraining` is how many contexts its PCA is trained on."""

    optimizer: type[Optimizer[Any]]
    options: dict[str, Any] = field(default_factory=dict)
    pretraining: int = 0

    def but(self, **options: Any) -> "Method":
        """This method with some options changed."""
        return replace(self, options=self.options | options)

    def build(self, task: Task) -> Optimizer[Any]:
        """The optimiser, ready to start on `task`."""
        options = {"batch_size": task.batch_size, "seed": task.seed, **self.options}
        if self.pretraining:
            contexts = task.sample(self.pretraining, task.stream("pretraining")).contexts
            if "model" in options:
                options["model"] = _pretrained(options["model"], contexts)
            else:
                options["pca_contexts"] = contexts
        return self.optimizer.from_policy(task.start, **options)


def _pretrained(model: Estimator, contexts: Array) -> Estimator:
    if isinstance(model, CrossValidated):
        return replace(model, candidates=[_pretrained(each, contexts) for each in model.candidates])
    assert isinstance(model, RidgePCA)
    return model.pretrained(contexts)


def nuclear_on_images(l2: float = 1e-4) -> Estimator:
    """The paper's candidates for λ*. docs/benchmarks.md says why this is not its APG."""
    weights = (1e-7, 5e-7, 1e-6, 2e-6)
    return CrossValidated([NuclearNorm(l2, w * l2 / 1e-4, tolerance=1e-4) for w in weights])


def pca_on_images(l2: float = 1e-4) -> Estimator:
    """The paper's candidates for the number of components."""
    return CrossValidated([RidgePCA(components, l2) for components in (10, 20, 30, 40)])


_DEFAULT = Method(CMORE)
_QUADRATIC = Method(CMORE, {"normalize": False, "window": 700, "kl_bound": 0.9, "kl_stop": 0.1})
_ARM = Method(CMORE, {"normalize": False, "window": 250, "kl_bound": 0.9})
_ARM_METHODS = {
    "default": _DEFAULT,
    "nuclear": _ARM.but(model=nuclear_on_images(), memory=1.0),
    "ridge": _ARM.but(model=Ridge(1e-4)),
    "ridge-pca": replace(_ARM.but(model=pca_on_images()), pretraining=1000),
    "creps": Method(CREPS, {"window": 250, "kl_bound": 0.9, "components": 10}, 1000),
    "ccmaes": Method(CCMAES, {"components": 30}, 1000),
}

# The settings that the paper states. It has no C-CMA-ES, whose tuning starts from these.
METHODS: dict[str, dict[str, Method]] = {
    "quadratic": {
        "default": _DEFAULT,
        "nuclear": _QUADRATIC.but(model=APG(1e-5, 2e-5, 300, printed=True)),
        "ridge": _QUADRATIC.but(model=Ridge(1e-5)),
        "ridge-pca": replace(_QUADRATIC.but(model=RidgePCA(20, 1e-5)), pretraining=10_000),
        "creps": Method(CREPS, {"window": 700, "kl_bound": 0.9, "components": 20}, 10_000),
        "ccmaes": Method(CCMAES),
    },
    "planar-arm": _ARM_METHODS,
    "arm6": _ARM_METHODS,
}

_SMALL_STEPS = {"kl_bound": 0.05, "entropy_decay": 0.9998}
_ARM_TUNED_OPTIONS: dict[str, dict[str, Any]] = {
    "nuclear": {**_SMALL_STEPS, "model": nuclear_on_images(10.0)},
    "creps": {"kl_bound": 0.05, "components": 40, "window": 1000, "l2": 1.0},
    "ccmaes": {"batch_size": 500, "components": 60, "l2": 1.0},
}
_LARGE_STEPS = {"kl_bound": 3.0, "entropy_decay": 0.97, "kl_stop": 0.0}

# What benchmarks/tune_baselines.py found best.
_TUNED_OPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "quadratic": {
        "nuclear": {**_LARGE_STEPS, "model": NuclearNorm(1e-13, 1e-9, 1e-12, 10)},
        "ridge": {**_LARGE_STEPS, "model": Ridge(1e-13)},
        "ridge-pca": {"model": RidgePCA(20, 1e-2), "kl_stop": 0.0},
        "creps": {"kl_bound": 0.3},
        "ccmaes": {"batch_size": 210, "l2": 1.0},
    },
    "planar-arm": {
        **_ARM_TUNED_OPTIONS,
        "ridge": {**_SMALL_STEPS, "model": Ridge(1e-2)},
        "ridge-pca": {**_SMALL_STEPS, "model": pca_on_images(1e-2)},
    },
    "arm6": {
        **_ARM_TUNED_OPTIONS,
        "ridge": {**_SMALL_STEPS, "model": Ridge(10.0)},
        "ridge-pca": {"kl_bound": 0.3, "entropy_decay": 0.9995, "model": pca_on_images(0.3)},
    },
}
TUNED = {
    task: {
        name: method.but(**_TUNED_OPTIONS[task].get(name, {})) for name, method in methods.items()
    }
    for task, methods in METHODS.items()
}


def runnable(task: str) -> dict[str, Method]:
    """The methods that `cmore run` offers on `task`. The first runs unless another is named.

    That is `CMORE` on the paper's tasks, under its name `default`, and `GlobalCMORE` on the others.
    """
    shared = {"global": Method(GlobalCMORE, {"batch_size": None}), "local": _DEFAULT}
    return TUNED[task] | shared if task in TUNED else shared | {"default": _DEFAULT}
