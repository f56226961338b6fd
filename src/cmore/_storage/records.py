"""The names that files use, and the classes and attributes that they stand for.

What is on the left of an entry, and the names of its fields, are the file format: changing them
takes a new version and a step in `migrations`. To rename or move a class, change only its path. To
rename an attribute, write the field as `name_in_files=attribute`.
"""

from __future__ import annotations

from functools import cache
from importlib import import_module
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

# name in files: (class, fields)
RECORDS = {
    # Policies and their features
    "linear": ("policy.LinearGaussianPolicy", "offset gain factor context_shape bounds features"),
    "Polynomial": ("contexts.Polynomial", "degree"),
    "RadialBasis": ("contexts.RadialBasis", "centers width"),
    # Every optimiser
    "Rollouts": ("optimizers.rollouts.Rollouts", "contexts params rewards outcomes"),
    "Record": (
        "optimizers.history.Record",
        "update rollouts failed reward reward_std kl entropy rank model_error kl_bound "
        "entropy_bound window memory l2 nuclear components glitches glitched unused unexplored",
    ),
    "Screen": ("optimizers.screen.Screen", "recent learned waiting reported"),
    "Lookout": ("optimizers.logs.lookout.Lookout", "recent own spreads source"),
    # CMORE and MORE
    "Search": ("optimizers.local.cmore.Search", "method stopped"),
    "Options": (
        "optimizers.local.options.Options",
        "model window memory kl_bound entropy_decay min_entropy kl_stop",
    ),
    "Adaptive": (
        "optimizers.local.adaptive.Adaptive",
        "options rollouts scaler learners first_spread seen level unit pace",
    ),
    "Learner": (
        "optimizers.local.learner.Learner",
        "window memory estimator model variances agreement error loss confirmation",
    ),
    "ContextScaler": (
        "optimizers.local.scaling.ContextScaler",
        "shape whiten seen mean peaks variances sketch weights focus components cuts",
    ),
    "Printed": ("optimizers.local.printed.Printed", "options window estimator rollouts model"),
    # GlobalCMORE
    "network": (
        "network_policy.NetworkPolicy",
        "layers factor context_shape bounds features encoder guide",
    ),
    "Encoder": ("vision.encoder.Encoder", "shape sight columns"),
    "Sight": ("vision.encoder.Sight", "background centre spread detectors paints axes"),
    "Survey": (
        "optimizers.surrogate.search.Survey",
        "first_spread fixed_batch watch memory committee scales pace hazard",
    ),
    "Memory": ("optimizers.surrogate.memory.Memory", "rollouts seen misses"),
    "Committee": ("optimizers.surrogate.committee.Committee", "models errors shares"),
    "Scales": ("optimizers.surrogate.scales.Scales", "params contexts warp"),
    "Affine": ("optimizers.surrogate.affine.Affine", "centre matrix inverse"),
    "Pace": ("optimizers.surrogate.exploration.Pace", "explored error effect link"),
    "Warp": ("models.surrogates.warp.Warp", "knots values unit mean spread"),
    "Process": ("models.surrogates.process.Process", "logs strides posterior"),
    "Posterior": (
        "models.surrogates.posterior.Posterior",
        "centre lengths variances points weights level fall inverse spread",
    ),
    "Guide": ("optimizers.surrogate.guide.Guide", "score chance params contexts first_spread"),
    "Hazard": ("optimizers.surrogate.hazard.Hazard", "attempts model"),
    "Watch": ("optimizers.surrogate.looking.Watch", "frame reliance told review"),
    "Matching": ("models.surrogates.matching.Matching", "training"),
    "Chain": ("models.surrogates.chain.Chain", "effect worth"),
    "Peak": ("models.surrogates.peak.Peak", "gain shape level profile size"),
    "Bowl": ("models.surrogates.bowl.Bowl", "form centre unit warp"),
    "Training": ("network.Training", "weights squares steps"),
    # Quadratic models and their estimators
    "QuadraticModel": ("models.quadratic.QuadraticModel", "A D r1 r2 r0 directions eigenvalues"),
    "NuclearNorm": ("models.nuclear.NuclearNorm", "l2 nuclear tolerance max_steps"),
    "APG": ("models.apg.APG", "l2 nuclear steps printed step_size min_steps max_rank from_ridge"),
    "Ridge": ("models.ridge.Ridge", "l2"),
    "RidgePCA": ("models.ridge.RidgePCA", "components l2 projection=_projection"),
    "CrossValidated": (
        "models.selection.CrossValidated",
        "candidates every folds chosen=_chosen fits=_fits",
    ),
    "Projection": ("_linalg.Projection", "centre axes"),
    # CREPS and CCMAES
    "Reps": ("optimizers.baselines.creps.Reps", "kl_bound window regression rollouts"),
    "Paths": ("optimizers.baselines.ccmaes.Paths", "regression shape_path size_path"),
    "Regression": (
        "optimizers.baselines.weighted.Regression",
        "l2 components projection first_spread",
    ),
}

# name in checkpoints: class
OPTIMIZERS = {
    "CMORE": "optimizers.local.cmore.CMORE",
    "MORE": "optimizers.local.cmore.MORE",
    "GlobalCMORE": "optimizers.surrogate.optimizer.GlobalCMORE",
    "CREPS": "optimizers.baselines.creps.CREPS",
    "CCMAES": "optimizers.baselines.ccmaes.CCMAES",
}

MARKED: list[type] = []


def stored(cls: T) -> T:
    """Mark a dataclass that files hold. A test holds it to its entry in `RECORDS`."""
    MARKED.append(cls)
    return cls


def is_stored(value: object) -> bool:
    """Whether files can hold `value` as a record."""
    return record_name(type(value)) is not None


def record_name(cls: type) -> str | None:
    """The name that files give to exactly this class, if they have one."""
    wanted = class_path(cls)
    return next((name for name, (path, _) in RECORDS.items() if path == wanted), None)


def class_path(cls: type) -> str:
    """A class as the tables write it."""
    return f"{cls.__module__}.{cls.__qualname__}".removeprefix("cmore.")


def resolve(path: str) -> Any:
    """The class at a path from the tables. Only now is its module imported."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"cmore.{module}"), name)


@cache
def attributes(name: str) -> dict[str, str]:
    """For each field of a record in files, the attribute that holds it."""
    return {each.split("=")[0]: each.split("=")[-1] for each in RECORDS[name][1].split()}


def to_fields(value: object) -> tuple[str, dict[str, Any]]:
    """The name and the fields that files give to `value`."""
    if (name := record_name(type(value))) is None:
        raise TypeError(f"cannot store a {class_path(type(value))}: it has no entry in RECORDS")
    return name, {field: getattr(value, held) for field, held in attributes(name).items()}


def from_fields(name: str, fields: dict[str, Any]) -> Any:
    """The inverse of `to_fields`."""
    held = attributes(name)
    return resolve(RECORDS[name][0])(**{held[field]: value for field, value in fields.items()})
