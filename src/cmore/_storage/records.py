"""The names that files use, and the classes and attributes that they stand for.

What is on the left of an entry, and the names of its fields, are the file format: changing them
takes a new version and a step in `migrations`. To rename or move a class, change only its path. To
rename an attribute, write the field as `name_in_files=attribute`.
"""

from __future__ import annotations

from functools import cache
from typing import Any, TypeVar

from cmore._util.lazy import resolve

T = TypeVar("T", bound=type)

# name in files: (class, fields)
RECORDS = {
    # Policies and their features
    "linear": (
        "policy.base.LinearGaussianPolicy",
        "offset gain factor context_shape bounds features layout on_keypoints=_on_keypoints",
    ),
    "Polynomial": ("policy.features.Polynomial", "degree"),
    "RadialBasis": ("policy.features.RadialBasis", "centers width"),
    "DictLayout": ("vision.observations.DictLayout", "entries most_frames"),
    "FeasibleSet": (
        "problem.feasible.FeasibleSet",
        "low high step origin log scale weights lower upper start choices",
    ),
    "OutcomeGoals": (
        "problem.outcomes.OutcomeGoals",
        "target target_high target_column tolerance direction low high has_reward names",
    ),
    # Every optimiser
    "Rollouts": ("optimizers.rollouts.Rollouts", "contexts params rewards outcomes"),
    "Record": (
        "optimizers.history.Record",
        "update rollouts failed reward reward_std kl entropy rank model_error kl_bound "
        "entropy_bound window memory l2 nuclear components glitches glitched unused unexplored "
        "unsafe_start",
    ),
    "Screen": ("optimizers.screen.SensorScreen", "recent learned waiting reported"),
    "FrameScreen": ("optimizers.frame_screen.FrameScreen", "seen low high"),
    "Lookout": (
        "optimizers.local.logs.detection.OffPolicyDetector",
        "recent own=on_policy_rewards spreads=sigmas source",
    ),
    # CMORE and MORE
    "Search": ("optimizers.local.cmore.LocalState", "method stopped"),
    "Options": (
        "optimizers.local.options.Options",
        "model window memory kl_bound entropy_decay min_entropy kl_stop",
    ),
    "Adaptive": (
        "optimizers.local.adaptive.AdaptiveUpdate",
        "options rollouts scaler learners=models first_spread=initial_sigma seen "
        "level=reward_mean unit=reward_std pace=step_scale",
    ),
    "Learner": (
        "optimizers.local.online_model.OnlineModel",
        "window memory estimator model variances agreement=calibration error loss "
        "confirmation=slope_correlation",
    ),
    "ContextScaler": (
        "models.context_scaler.ContextScaler",
        "shape whiten seen mean peaks variances sketch weights focus=damping components "
        "cuts=shrinkage",
    ),
    "Printed": ("optimizers.local.paper.PaperUpdate", "options window estimator rollouts model"),
    # GlobalCMORE
    "network": (
        "policy.network.NetworkPolicy",
        "layers factor context_shape bounds features encoder layout feasible goals start_layers "
        "input_range output_range model planner network",
    ),
    "NetworkSearch": ("policy.controller.NetworkSearch", "layers seam_reach is_guided"),
    "Encoder": ("vision.legacy.LegacyEncoder", "shape sight=weights columns"),
    "ObjectEncoder": (
        "vision.encoder.ObjectEncoder",
        "shape scene sources columns tolerances typical",
    ),
    "Rig": ("vision.rig.Rig", "encoders"),
    "FrameTolerances": (
        "vision.checks.Tolerances",
        "variation gains shift misfit worst_misfit has_colours heights rivals may_repeat n_frames",
    ),
    "Scene": ("vision.objects.Scene", "background noise region centre spread"),
    "ColourObject": (
        "vision.objects.ColourObject",
        "colour transparency tolerance home reach width template",
    ),
    "DetectedObject": ("vision.objects.DetectedObject", "weights width template"),
    "TemplateObject": ("vision.objects.TemplateObject", "image weights scale"),
    "Components": ("vision.objects.Components", "axes"),
    "Sight": (
        "vision.legacy.LegacyWeights",
        "background centre spread detectors paints=reference_colours axes",
    ),
    "Survey": (
        "optimizers.surrogate.state.SurrogateState",
        "first_spread=first_sigma fixed_batch watch=encoder_schedule memory=buffer "
        "committee=ensemble scales pace=control attempts untrained model "
        "network_leads live growth last_plan vectors projection pending aside former",
    ),
    "Pending": (
        "optimizers.surrogate.pending.PendingRollouts",
        "numbers contexts params lost last",
    ),
    "SetAside": ("optimizers.surrogate.set_aside.SetAside", "rollouts total in_a_row"),
    "FormerView": ("optimizers.surrogate.state.FormerView", "state policy"),
    "Plan": ("optimizers.surrogate.state.Plan", "inputs params factor"),
    "Memory": (
        "optimizers.surrogate.buffer.ReplayBuffer",
        "rollouts seen=encoded misses=residuals is_fitted frames",
    ),
    "Committee": ("models.ensemble.Ensemble", "models errors shares=weights"),
    "Scales": ("optimizers.surrogate.scales.Scales", "params contexts warp"),
    "Affine": ("models.affine.Affine", "centre matrix inverse"),
    "Pace": (
        "optimizers.surrogate.step_size.StepSizeControl",
        "explored error effect=advantage link=correlation",
    ),
    "Warp": ("models.warp.RewardWarp", "knots values unit mean spread=std"),
    "Process": (
        "models.gp.process.GaussianProcess",
        "logs=hyperparameters strides=next_steps posterior",
    ),
    "Posterior": (
        "models.gp.posterior.Posterior",
        "centre lengths variances points weights level fall=curvature inverse spread=scale shift "
        "is_product",
    ),
    "Planner": ("policy.planner.Planner", "optimises caution risk proof spacing extrapolates"),
    "OutcomeModel": (
        "models.outcomes.model.OutcomeModel",
        "params contexts processes safe unsafe stretch trials",
    ),
    "Spread": (
        "models.wide.projection.Spread",
        "columns centre gains axes stds residuals reach seen",
    ),
    "WideProjection": (
        "models.wide.projection.Projection",
        "spread weights blur chosen signal progress",
    ),
    "ProjectedScale": ("models.wide.projection.ProjectedScale", "projection affine"),
    "ParamScale": ("models.params.ParamScale", "affine choices"),
    "OutcomeProcess": (
        "models.outcomes.model.Process",
        "role outcome posterior unit warp noise width hyperparameters next_steps",
    ),
    "CompositeProcess": ("models.outcomes.composite.CompositeProcess", "processes score"),
    "Attempts": ("optimizers.surrogate.attempts.Attempts", "rows"),
    "Watch": (
        "optimizers.surrogate.encoder_schedule.EncoderSchedule",
        "frame reliance=importance told review",
    ),
    "Matching": ("models.networks.two_tower.TwoTowerModel", "training"),
    "Chain": (
        "models.networks.factored.FactoredModel",
        "effect=outcome_network worth=score_network",
    ),
    "Peak": ("models.quadratic.peak.SinglePeak", "gain shape level profile size"),
    "Bowl": ("models.quadratic.exact.ExactQuadratic", "form centre unit warp"),
    "Training": ("models.networks.mlp.AdamState", "weights squares steps"),
    # Quadratic models and their estimators
    "QuadraticModel": (
        "models.quadratic.model.QuadraticModel",
        "A D r1 r2 r0 directions eigenvalues",
    ),
    "NuclearNorm": ("models.quadratic.nuclear.NuclearNorm", "l2 nuclear tolerance max_steps"),
    "APG": (
        "models.quadratic.apg.APG",
        "l2 nuclear steps printed step_size min_steps max_rank from_ridge",
    ),
    "Ridge": ("models.quadratic.ridge.Ridge", "l2"),
    "RidgePCA": ("models.quadratic.ridge.RidgePCA", "components l2 projection=_projection"),
    "CrossValidated": (
        "models.quadratic.selection.CrossValidated",
        "candidates every folds chosen=_chosen fits=_fits",
    ),
    "Projection": ("models.linalg.Projection", "centre axes"),
    # CREPS and CCMAES
    "Reps": ("optimizers.baselines.creps.REPSState", "kl_bound window regression rollouts"),
    "Paths": ("optimizers.baselines.ccmaes.EvolutionPaths", "regression shape_path size_path"),
    "Regression": (
        "optimizers.baselines.weighted.Regression",
        "l2 components projection first_spread=initial_sigma",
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


@cache
def attributes(name: str) -> dict[str, str]:
    """For each field of a record in files, the attribute that holds it."""
    entries = (entry.partition("=") for entry in RECORDS[name][1].split())
    return {field: attribute or field for field, _, attribute in entries}


def to_fields(value: object) -> tuple[str, dict[str, Any]]:
    """The name and the fields that files give to `value`."""
    if (name := record_name(type(value))) is None:
        raise TypeError(f"cannot store a {class_path(type(value))}: it has no entry in RECORDS")
    return name, {field: getattr(value, held) for field, held in attributes(name).items()}


def from_fields(name: str, fields: dict[str, Any]) -> Any:
    """The inverse of `to_fields`."""
    held = attributes(name)
    values = {held[field]: value for field, value in fields.items()}
    return resolve(RECORDS[name][0])(**values)
