"""Write the fixtures that today's versions lack: checkpoints, policies and pickles.

Run `python tests/make_fixtures.py` before a release that has a new version. No file is written
twice, so delete those of a version that is not yet released to renew them. With an earlier release
on `PYTHONPATH` it writes that release's.
"""

import dataclasses
import functools
import json
import pickle
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

import cmore
from cmore._storage import VERSIONS
from cmore.models import APG, CrossValidated, NuclearNorm, Ridge, RidgePCA

FOLDER = Path(__file__).parent / "fixtures" / "archives"
PRETRAINING = np.random.default_rng(0).uniform(-1, 1, (9, 2))
RIVALS = [APG(steps=5), RidgePCA(1), NuclearNorm(0.1)]

# name: (class, context shape, options)
KINDS = {
    "default": ("CMORE", (2,), {"features": cmore.Polynomial(2)}),
    "picture": ("CMORE", (6, 6), {"model": Ridge()}),
    "more": ("MORE", (0,), {}),
    "printed": ("CMORE", (2,), {"normalize": False, "model": CrossValidated(RIVALS)}),
    "pca": ("CMORE", (2,), {"model": RidgePCA(2).pretrained(PRETRAINING)}),
    "global": ("GlobalCMORE", (2,), {}),
    "global-picture": ("GlobalCMORE", (16, 16), {}),
    "creps": ("CREPS", (2,), {"components": 1, "pca_contexts": PRETRAINING}),
    "ccmaes": ("CCMAES", (2,), {"features": cmore.RadialBasis(PRETRAINING[:3], 1.0)}),
}
if VERSIONS["checkpoint"] >= 3:
    DECLARED = {
        "outcomes": [{"target": 1, "tolerance": 0.1}, {"max": 5}],
        "steps": [0.1, 0],
        "constraints": [{"sum": [1, 1], "max": 3}],
    }
    KINDS["limits"] = ("GlobalCMORE", (2,), DECLARED)
    KINDS["dict"] = ("CMORE", {"load": 1, "grip": {"force": 2}}, {})
POLICIES = ("default", "ccmaes", "global", "encoder", "limits")
SIDE = 16
FRAME_AND_SENSORS = (SIDE * SIDE + 2,)


class Labelled(cmore.CMORE):
    """A user's subclass, which gets an attribute and a callable as its features."""


def reward(params, contexts):
    if contexts.shape[1:] == FRAME_AND_SENSORS:  # aim at the brightest pixel, offset by a sensor
        spots = np.column_stack(np.divmod(contexts[:, :-2].argmax(axis=1), SIDE))
        return -np.sum((params - spots / 8 - contexts[:, -2:] * [0.5, 0]) ** 2, axis=1)
    first = contexts.reshape(len(params), -1)[:, :1].sum(axis=1, keepdims=True)
    return -np.sum((params - 1 - first / 2) ** 2, axis=1)


def contexts_of(shape, n, seed):
    rng = np.random.default_rng(seed)
    if shape != FRAME_AND_SENSORS:
        return rng.uniform(-1, 1, (n, *shape))
    offsets = np.indices((SIDE, SIDE)) - rng.uniform(2, SIDE - 3, (n, 2, 1, 1))
    frames = np.exp(-np.sum(offsets**2, axis=1) / 2)
    return np.column_stack([frames.reshape(n, -1), rng.uniform(-1, 1, (n, 2))])


def go_on(optimizer, rollouts):
    for _ in range(rollouts // 5):
        contexts = contexts_of(optimizer.policy.context_shape, 5, optimizer.rollouts)
        params = optimizer.ask(contexts)
        outcomes = [params] if getattr(optimizer.policy, "goals", None) else []
        optimizer.tell(contexts, params, reward(params, contexts), *outcomes)
    return optimizer


def in_mid_batch(kind):
    """An optimiser that has made two updates, with a failed rollout among those that wait."""
    name, shape, options = KINDS[kind]
    start = ([0, 0], 1) if name == "MORE" else ([0, 0], 1, shape)
    optimizer = getattr(cmore, name)(*start, batch_size=15, bounds=[[-2, 2]] * 2, seed=0, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        go_on(optimizer, 35).tell(np.zeros(optimizer.policy.context_shape), [0, 0], np.nan)
    return optimizer


def with_encoder():
    """A `GlobalCMORE` in mid-batch whose policy reads both a frame's features and sensors."""
    optimizer = cmore.GlobalCMORE(
        [0, 0], 1, FRAME_AND_SENSORS, seed=0, batch_size=15, frame_shape=(SIDE, SIDE)
    )
    contexts = contexts_of(FRAME_AND_SENSORS, 2, 0)
    contexts[:, -2:] = 0
    while np.ptp(optimizer.predict(contexts), axis=0).max() < 0.1:
        assert go_on(optimizer, 15).rollouts < 1000
    return go_on(optimizer, 5)


def with_every_source():
    """A policy whose encoder has a colour object, a detector and principal components."""
    from cmore.policy.network import linear_layers
    from cmore.vision.candidates import Candidates
    from cmore.vision.frames import working_pixels

    rng, shape = np.random.default_rng(0), (SIDE, SIDE)
    pixels = working_pixels(shape, contexts_of(FRAME_AND_SENSORS, 60, 0))
    found = Candidates.find(None, pixels, thorough=True, early=False, rng=rng)
    pairs = {type(found.sources[pair.source]): pair for pair in reversed(found.pairs())}
    encoder = found.encoder(shape, list(pairs.values()))
    layers = linear_layers(np.full(2, 5.0), rng.uniform(0.1, 0.3, (2 * len(pairs) + 2, 2)))
    return cmore.NetworkPolicy(layers, np.eye(2), FRAME_AND_SENSORS, encoder=encoder)


def with_two_cameras():
    """A policy of two frames, in one of which it follows a template."""
    from cmore.policy.network import linear_layers
    from cmore.vision.objects import TemplateObject
    from cmore.vision.rig import Rig

    first = with_every_source().encoder
    spot = np.exp(-np.sum((np.indices((7, 7)) - 3) ** 2, axis=0) / 3.5).astype(np.float32)
    template = TemplateObject(0.6 * spot[None], spot / spot.sum(), 0.1)
    second = dataclasses.replace(first, sources=(template,), columns=np.arange(2), tolerances=None)
    rig = Rig((dataclasses.replace(first, tolerances=None), second))
    layers = linear_layers(np.zeros(2), np.full((len(rig.columns), 2), 0.1))
    return cmore.NetworkPolicy(layers, np.eye(2), (2 * SIDE * SIDE,), encoder=rig)


def with_a_former_view():
    """An optimiser that also keeps an earlier state of its own, as after its camera has moved."""
    from cmore.optimizers.surrogate.state import FormerView

    optimizer = in_mid_batch("global")
    former = FormerView(optimizer._state, optimizer.policy)
    optimizer._state = dataclasses.replace(optimizer._state, former=former)
    return optimizer


def with_targets_alone():
    """A planner that is told no reward."""
    goals = [{"target": 1, "tolerance": 0.1}] * 2
    optimizer = cmore.GlobalCMORE([0, 0], 1, 2, seed=0, outcomes=goals)
    for context in contexts_of((2,), 15, 1):
        optimizer.tell(context, params := optimizer.ask(context), outcomes=params - context)
    return optimizer.policy


def with_a_seam():
    """A policy with a seam that the first context of `of_policy` lies on."""
    from cmore.policy.controller import NetworkSearch

    first = contexts_of((2,), 2, 0)[0]
    hidden = np.array([[10.0, 10], [0, 0]]), np.array([[1, -1]]) - 10 * (first[0] - 0.02)
    layers = *hidden, np.array([[1.0, 2], [-1, -2]]), np.ones((1, 2)), np.zeros((2, 2))
    search = NetworkSearch(seam_reach=np.full(2, 0.3))
    return cmore.NetworkPolicy(layers, np.eye(2), (2,), network=search)


def with_every_role():
    """An optimiser with both kinds of limit, two targets, a reward, and a region that fails."""
    goals = [
        {"target": 9, "tolerance": 3},  # which is never measured
        {"max": 1.2, "min": -4},
        {"target": {"context": 1}, "tolerance": 0.5},
        {"min": -1, "target": 1, "tolerance": 0.2},
    ]
    optimizer = cmore.GlobalCMORE([0, 0], 1, 2, seed=0, outcomes=goals, batch_size=20)
    contexts, params = contexts_of((2,), 60, 1), 1.5 * contexts_of((2,), 60, 2)
    outcomes = np.column_stack([np.full(60, np.nan), params.sum(axis=1), params[:, ::-1]])
    rewards = np.where(params[:, 1] > 0.8, np.nan, reward(params, contexts))
    with warnings.catch_warnings(action="ignore"):
        optimizer.tell(contexts, params, rewards, outcomes)
    return optimizer


def with_choices_and_a_vector():
    """An optimiser with a choice, a range, two goals, a projection, and rollouts that wait."""
    goals = [{"goal": "maximize"}, {"goal": "minimize"}, {"target": [0, 9], "tolerance": 1}]
    options = {"outcomes": goals, "choices": [0, 3], "vectors": [(0, 20)], "batch_size": 40}
    optimizer = cmore.GlobalCMORE([0, 0], 1, 21, seed=0, **options)
    contexts, x = contexts_of((21,), 40, 1), contexts_of((), 40, 2)
    choice = np.arange(40) % 3
    outcomes = np.column_stack([x + contexts[:, 3] + choice, (x - contexts[:, 3]) ** 2, x])
    optimizer.tell(contexts, np.column_stack([x, choice]), None, outcomes)
    optimizer.ask(contexts[:3])
    return optimizer


def of_planner(policy):
    """Its answers in many contexts, some of them outside those seen."""
    with warnings.catch_warnings(action="ignore"):
        return of_policy(policy) | {"wide": policy.predict(1.5 * contexts_of((2,), 12, 3)).tolist()}


def optimizers():
    """One of each kind that this release has."""
    made = {kind: in_mid_batch(kind) for kind, (name, *_) in KINDS.items() if hasattr(cmore, name)}
    return made | ({"encoder": with_encoder()} if hasattr(cmore, "GlobalCMORE") else {})


def write_archive(saved, what, kind, expected):
    path = FOLDER / f"{what}-v{VERSIONS[what]}-{kind}.npz"
    if not path.exists():
        saved.save(path)
        path.with_suffix(".json").write_text(json.dumps(expected(saved)) + "\n")


@functools.cache
def values():
    """Whatever else a user may have pickled, by name, and what to note of each."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(30, 2)), rng.normal(size=(30, 2)), rng.normal(size=30)
    optimizer = go_on(cmore.CMORE([0, 0], 1, 2, batch_size=5, seed=0), 10)
    estimators = [*RIVALS, Ridge(), RidgePCA(1).pretrained(PRETRAINING), CrossValidated(RIVALS)]
    result = cmore.maximize(
        lambda params, context: -params @ params,
        lambda n: contexts_of((2,), n, 0),
        optimizer=optimizer,
        budget=5,
        progress=False,
    )
    return {
        "features": (
            [cmore.Polynomial(3), cmore.RadialBasis(PRETRAINING[:3], 1.0)],
            lambda maps: [each(PRETRAINING[:1]).sum(axis=0)[-3:].tolist() for each in maps],
        ),
        "estimators": (estimators, lambda each: [e.fit(*data).r1.tolist() for e in each]),
        "model": (Ridge().fit(*data), lambda model: model.predict(*data[:2])[:3].tolist()),
        "history": (optimizer.history, lambda each: [[r.update, r.kl, r.reward] for r in each]),
        "result": (result, lambda result: result.predict([0.5, 0.5]).tolist()),
    }


def write_pickles():
    """One zip file, with `kind.pkl` and what to expect of it in `kind.json`."""
    path = FOLDER / f"pickles-v{VERSIONS['checkpoint']}.zip"
    if path.exists():
        return
    made = optimizers()
    made.pop("global-picture", None)  # large, and "encoder" has all of its classes
    if VERSIONS["checkpoint"] >= 3:  # a pickle names only the optimiser's and the policy's class
        made = {kind: made[kind] for kind in ("default", "more", "global", "creps", "ccmaes")}
    made["subclass"] = go_on(Labelled([0, 0], 1, 2, batch_size=15, seed=0, features=np.tanh), 20)
    made["subclass"].label = "left arm"
    items = {f"policy-{kind}": (made[kind].policy, of_policy) for kind in POLICIES if kind in made}
    items |= {f"optimizer-{kind}": (each, of_optimizer) for kind, each in made.items()}
    items |= {f"value-{kind}": pair for kind, pair in values().items()}
    items |= {f"study-{kind}": (each, of_study_value) for kind, each in study_values().items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, (value, expected) in items.items():
            archive.writestr(f"{name}.pkl", pickle.dumps(value))
            archive.writestr(f"{name}.json", json.dumps(expected(value)))


def of_policy(policy):
    contexts = contexts_of(policy.context_shape, 2, 0)
    return {"predict": policy.predict(contexts).tolist(), "entropy": policy.entropy}


def of_optimizer(optimizer):
    return of_policy(optimizer.policy) | {
        "class": type(optimizer).__name__,
        "counts": [optimizer.rollouts, optimizer.failed, optimizer.batch_size],
        "history": [dataclasses.asdict(record) for record in optimizer.history],
        "ask": optimizer.ask(contexts_of(optimizer.policy.context_shape, 2, 0)).tolist(),
        "two updates later": of_policy(go_on(optimizer, 25).policy),
    }


def amended_study(path):
    """One that has a row in every table: a frame with sensors, amended and configured."""
    tables = {
        "goal": "minimize",
        "params": {"a": {"low": 0.1, "high": 9, "log": True}, "n": {"low": 1, "high": 8}},
        "context": {"frame": {"shape": [6, 6]}, "load": {}, "kind": {"choices": ["x", "y"]}},
        "outcomes": {"width": {}},
    }
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(path, problem, method="local", batch_size=4, seed=0)
    for i in range(8):
        trial = study.ask([np.full((6, 6), 100 + i), None if i == 1 else i / 3, "xy"[i % 2]])
        if i < 7:
            study.tell(trial, np.nan if i == 2 else i, [i / 7], {"n": 3} if i == 3 else None)
    study.amend(1, 0.5)
    study.amend(5, drop=True)
    tables["params"]["gap"] = {"value": 0.4}
    study.configure(cmore.Problem.from_dict(tables))
    return study


def study_values():
    """What a study hands out."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.db"
        if not hasattr(cmore, "Problem"):
            return {"trial": cmore.Study.create(path, cmore.CMORE([0], 1, 1, seed=0)).ask([0.5])}
        study = amended_study(path)
        trial = list(study.trials())[3]
        return {"trial": trial, "problem": study.problem, "amendment": study.amendments()[0]}


def of_study_value(value):
    if hasattr(value, "old_status"):
        return [value.trial, value.old_status, value.old_reward, value.status, value.reward]
    if hasattr(value, "status"):
        named = value.named if len(value.params) > 1 else None
        return [value.id, value.status, value.reward, value.params.tolist(), named]
    context = value.named_context(np.append(np.zeros(36), [0.5, 1]))
    return [
        [value.names, value.context_names, value.outcome_names, value.frame, value.minimize],
        [value.named([2, 3, 0.4]), context["load"], context["kind"]],
        [np.asarray(each).tolist() for each in (value.mean, value.sigma, value.bounds)],
    ]


def of_study(study):
    def of_trial(trial):
        outcomes = None if trial.outcomes is None else trial.outcomes.tolist()
        context = trial.named_context | {"frame": trial.named_context["frame"].mean()}
        return [trial.status, trial.reward, trial.named, context, outcomes]

    return {
        "status": study.status(),
        "trials": list(map(of_trial, study.trials())),
        "amendments": list(map(list, study.amendments())),
        "predict": study.predict([np.full((6, 6), 103), None, "y"]).tolist(),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    for kind, optimizer in optimizers().items():
        if kind in POLICIES:
            write_archive(optimizer.policy, "policy", kind, of_policy)
        write_archive(optimizer, "checkpoint", kind, of_optimizer)
    if VERSIONS["policy"] >= 3:  # a policy keeps the encoder of version 2 for as long as it is used
        legacy = cmore.NetworkPolicy.load(FOLDER / "policy-v2-encoder.npz")
        write_archive(legacy, "policy", "legacy-encoder", of_policy)
        write_archive(with_every_source(), "policy", "sources", of_policy)
        write_archive(with_every_role().policy, "policy", "roles", of_planner)
        write_archive(with_targets_alone(), "policy", "targets", of_policy)
    if VERSIONS["policy"] >= 4:  # version 3 has one too, which that release's own script wrote
        write_archive(with_a_seam(), "policy", "seam", of_policy)
        write_archive(with_choices_and_a_vector().policy, "policy", "choices", of_policy)
        write_archive(with_two_cameras(), "policy", "cameras", of_policy)
        write_archive(with_a_former_view(), "checkpoint", "former-view", of_optimizer)
    write_pickles()


if __name__ == "__main__":
    import make_fixtures  # so that pickles name `Labelled` by this module, and not `__main__`

    make_fixtures.main()
