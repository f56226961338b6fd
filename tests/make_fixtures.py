"""Write a study, and a checkpoint and a policy of each kind, to `fixtures` in today's versions.

Run it before a release that has a new version. Files of other versions are left as they are, and
a released version's files must never be written again.
"""

import dataclasses
import json
import tempfile
import warnings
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
POLICIES = ("default", "ccmaes", "global")


def reward(params, contexts):
    first = contexts.reshape(len(params), -1)[:, :1].sum(axis=1, keepdims=True)
    return -np.sum((params - 1 - first / 2) ** 2, axis=1)


def contexts_of(shape, n, seed):
    return np.random.default_rng(seed).uniform(-1, 1, (n, *shape))


def go_on(optimizer, rollouts):
    for _ in range(rollouts // 5):
        contexts = contexts_of(optimizer.policy.context_shape, 5, optimizer.rollouts)
        params = optimizer.ask(contexts)
        optimizer.tell(contexts, params, reward(params, contexts))
    return optimizer


def in_mid_batch(kind):
    """An optimiser that has made two updates, with a failed rollout among those that wait."""
    name, shape, options = KINDS[kind]
    start = ([0, 0], 1) if name == "MORE" else ([0, 0], 1, shape)
    optimizer = getattr(cmore, name)(*start, batch_size=15, bounds=[[-2, 2]] * 2, seed=0, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        go_on(optimizer, 35).tell(np.zeros(shape), [0, 0], np.nan)
    return optimizer


def with_sight():
    """A network policy that has learned where to look: at a bright spot."""
    rng, optimizer = np.random.default_rng(0), cmore.GlobalCMORE([0, 0], 1, (16, 16), seed=0)
    while optimizer.policy.encoder.sight is None:
        spots = rng.uniform(2, 13, (optimizer.due, 2))
        offsets = np.indices((16, 16)) - spots[:, :, None, None]
        frames = np.exp(-np.sum(offsets**2, axis=1) / 2)
        params = optimizer.ask(frames)
        optimizer.tell(frames, params, -np.sum((params - spots / 8) ** 2, axis=1))
        assert optimizer.rollouts < 1000
    return optimizer.policy


def write(saved, kind, expected):
    with tempfile.TemporaryDirectory() as folder:
        saved.save(path := Path(folder) / "file.npz")
        with np.load(path) as archive:
            header = json.loads(archive["header"].tobytes())
        name = f"{header['format'].removeprefix('cmore-')}-v{header['version']}-{kind}"
        (FOLDER / f"{name}.npz").write_bytes(path.read_bytes())
    (FOLDER / f"{name}.json").write_text(json.dumps(expected(saved)) + "\n")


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


def write_study():
    """One that has a row in every table: a frame with sensors, amended and configured."""
    tables = {
        "goal": "minimize",
        "params": {"a": {"low": 0.1, "high": 9, "log": True}, "n": {"low": 1, "high": 8}},
        "context": {"frame": {"shape": [6, 6]}, "load": {}, "kind": {"choices": ["x", "y"]}},
        "outcomes": {"width": {}},
    }
    path = FOLDER.with_name(f"study-v{VERSIONS['study']}.db")
    path.unlink(missing_ok=True)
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
    path.with_suffix(".json").write_text(json.dumps(of_study(study)) + "\n")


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


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    write_study()
    write(with_sight(), "sight", of_policy)
    for kind in KINDS:
        optimizer = in_mid_batch(kind)
        if kind in POLICIES:
            write(optimizer.policy, kind, of_policy)
        write(optimizer, kind, of_optimizer)
