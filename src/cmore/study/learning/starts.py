"""The optimiser from which a study learns its trials again."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Features
from cmore._util.streams import stream
from cmore.optimizers.base import restarted
from cmore.policy.base import LinearGaussianPolicy, Policy, initial_policy, spreads
from cmore.policy.imitation import imitate
from cmore.study.checks.warn import warn
from cmore.study.learning.learner import Learner
from cmore.study.store import trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot
from cmore.study.trial import Trial

_MIN_SAMPLE = 20  # trials, at least, from which a start is estimated
_MAX_SAMPLE_VALUES = 20_000_000  # context values of those trials in all, to bound the memory
_DIGITS = 11  # to which a recovered start is right; rounding to them gives back what was typed
_MIN_SPREAD_SHARE = 0.1  # of a parameter's spread in the sample, that an estimated start explores
_TOLERANCE = 1e-9  # in σ: two values that differ by less differ by rounding alone
_MAX_DRAWS = 64  # among whose pairs a line is looked for, as the search is quadratic


def start_of(path: Path, features: Features | None, *, quiet: bool = False) -> Learner:
    """The study's optimiser before its first result.

    Version 1 did not keep that. But each of its first draws is mean + sigma × z, with a z that
    follows from the seed, so they give mean and sigma exactly. Where they do not (the study began
    with demonstrations or an import), it starts from an imitation of its first trials, and
    warns of that unless `quiet`.
    """
    learner = Learner.load(path, features, start=True)
    if not learner.used:
        return learner
    snapshot, optimizer = learner.snapshot, learner.optimizer
    now, size = optimizer.policy, optimizer.batch_size
    with transaction(path) as db:
        first = list(trials.select(db, snapshot, "WHERE position <= ?", (size,), bulk=False))
    policy: Policy
    if found := _mean_and_sigma(first, snapshot.seed):
        mean = found[0] if now.bounds is None else np.clip(found[0], *now.bounds.T)
        policy = initial_policy(mean, found[1], now.context_shape, now.bounds, now.features)
    else:
        contexts, params = _first(path, snapshot, max(size, _MIN_SAMPLE))
        least = np.maximum(spreads(now), _MIN_SPREAD_SHARE * params.std(axis=0))
        policy = imitate(contexts, params, sigma=least, bounds=now.bounds, features=now.features)
        if not quiet:
            warn(
                f"{path.name} was made by a release that did not keep its start: from now on it "
                f"starts from an imitation of its first {len(params)} trials",
                UserWarning,
            )
    return Learner(restarted(optimizer, policy), snapshot)


def as_linear(path: Path, start: Learner) -> LinearGaussianPolicy:
    """The starting policy as every optimiser takes it: a network is replaced by a linear fit."""
    policy: Any = start.optimizer.policy
    if isinstance(policy, LinearGaussianPolicy):
        return policy
    contexts, _ = _first(path, start.snapshot, trials.PAGE_TRIALS)
    if len(contexts) < _MIN_SAMPLE:
        shape = (_MIN_SAMPLE, *policy.context_shape)
        contexts = stream(start.snapshot.seed, "probes").standard_normal(shape)
    decisions = replace(policy, bounds=None)._decisions(policy._batch(contexts)[0], None)
    means, shape = np.array([each.params for each in decisions]), policy.context_shape
    if np.allclose(means, means[0], rtol=0, atol=_TOLERANCE * spreads(policy).min()):
        linear = initial_policy(means[0], 1.0, shape, None, policy.features)
    else:
        linear = imitate(contexts, means, sigma=1.0, features=policy.features)
    return replace(linear, factor=policy.factor, bounds=policy.bounds, layout=policy.layout)


def reads_frames(policy: Policy) -> bool:
    """Whether it follows keypoints, which no made-up context would show."""
    encoder = getattr(policy, "encoder", None)
    return bool(encoder and len(encoder.columns))


def _first(path: Path, snapshot: Snapshot, n: int) -> tuple[Array, Array]:
    """The contexts and parameters of the first `n` trials, in the optimiser's terms."""
    problem = snapshot.problem
    n = min(n, _MAX_SAMPLE_VALUES // (1 + math.prod(problem.context_shape)))
    where = "WHERE position IS NULL OR NOT dropped ORDER BY id LIMIT ?"
    with transaction(path) as db:
        first = list(trials.select(db, snapshot, where, (n,)))
    contexts = np.reshape([trial.context for trial in first], (len(first), *problem.stored_shape))
    params = np.reshape([trial.params for trial in first], (len(first), len(problem.names)))
    return problem.encode_contexts(contexts), problem.encode_params(params)


def _mean_and_sigma(first: list[Trial], seed: int) -> tuple[Array, Array] | None:
    """The line through each parameter's draws against their z, past clipped and imported ones."""
    params = np.array([trial.params for trial in first])
    z = np.array([stream(seed, "ask", t.id).standard_normal(params.shape[1]) for t in first])
    lines = []
    for drawn, noise in zip(params.T, z.T, strict=True):
        order = np.argsort(noise)  # clipped draws are then at the ends
        drawn, noise = drawn[order], noise[order]
        for low, high in _pairs(len(drawn)):
            sigma = (drawn[high] - drawn[low]) / (noise[high] - noise[low])
            mean = drawn[low] - sigma * noise[low]
            if sigma > 0 and np.sum(np.abs(mean + sigma * noise - drawn) < _TOLERANCE * sigma) > 2:
                places = _DIGITS - math.ceil(math.log10(max(abs(mean), sigma)))
                lines.append((round(mean, places) + 0.0, round(sigma, places) or sigma))
                break
        else:
            return None
    mean, sigma = np.array(lines).T
    return mean, sigma


def _pairs(n: int) -> list[tuple[int, int]]:
    """Pairs of a few dozen of `n` places, the far apart first, as they fix a line best."""
    some = range(0, n, 1 + n // _MAX_DRAWS)
    return sorted(((i, j) for i in some for j in some if i < j), key=lambda p: p[0] - p[1])
