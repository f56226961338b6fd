"""How much more the best parameters that keep the limits would score than the policy's."""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore.answers.sample import Sample
from cmore.answers.score_model import ScoreModel
from cmore.answers.study_view import StudyView

CONTEXTS = 24  # the latest, in each of which better parameters are sought
POPULATION = 24  # of the evolution strategy that climbs the model's mean
ELITE = 6  # a quarter of it, as is usual where weights are equal
# Its step in each generation, and the distances of the rivals around its end, in `Sample.scale`:
STEPS = np.geomspace(0.8, 0.05, 14)  # from across what was tried, to under the model's error
NEIGHBOUR_DISTANCES = np.geomspace(0.05, 1.0, 52)  # further out, the model knows little
MIN_CLEARANCE = 2.0  # standard deviations of noise inside a limit, so that 2% of rollouts break it
MAX_LEAD = 3.0  # no score beats the best seen by more than this times its lead on the best tenth


def headroom_draws(
    model: ScoreModel, view: StudyView, sample: Sample, rng: np.random.Generator
) -> Array:
    """In each posterior draw: the best rival's lead over the policy, averaged over contexts.

    A rival counts only in the draws in which it has `MIN_CLEARANCE`, or at least half of that and
    as much as the policy. The contexts' errors are taken to go together, as a model's mostly do.
    """
    latest = sample.latest[-CONTEXTS:]
    learned, inputs = sample.learned[latest], sample.fitted.inputs[latest]
    paths = _search_paths(model, view, sample, learned, inputs, rng)
    high, top = np.quantile(sample.scores, [0.9, 1])
    ceiling = top + MAX_LEAD * (top - high) if np.isinf(model.ceiling) else model.ceiling
    leads = []
    for own, path, context in zip(learned, paths, inputs, strict=True):
        noise = rng.standard_normal((len(NEIGHBOUR_DISTANCES), len(own)))
        neighbours = path[-1] + NEIGHBOUR_DISTANCES[:, None] * sample.scale * noise
        x = np.vstack([own, view.settable(np.vstack([path, neighbours]))])
        u = np.tile(context, (len(x), 1))
        scores, clearance = model.scores(x, u, rng), model.clearance(x, u, rng)
        is_safe = clearance >= np.clip(clearance[..., :1], MIN_CLEARANCE / 2, MIN_CLEARANCE)
        best = np.minimum(np.where(is_safe, scores, -np.inf).max(axis=1), ceiling)
        leads.append(np.sort(np.maximum(best - scores[:, 0], 0)))
    return rng.permutation(np.mean(leads, axis=0))


def _search_paths(
    model: ScoreModel,
    view: StudyView,
    sample: Sample,
    learned: Array,
    inputs: Array,
    rng: np.random.Generator,
) -> Array:
    """For each context, the means of a (μ/μ, λ) evolution strategy within the range tried.

    It starts at the best of the policy's parameters and some that were tried. Candidates that keep
    the limits rank by score, and the others after them by clearance (Deb 2000).
    """
    tried, feasible = sample.read.params, view.problem.feasible
    shape = len(learned), POPULATION, learned.shape[1]
    u = inputs.repeat(POPULATION, axis=0)

    def best_first(candidates: Array) -> Array:
        x = candidates.reshape(len(u), -1)
        keys = -model.scores(x, u), -np.minimum(model.clearance(x, u), MIN_CLEARANCE)
        order = np.lexsort([key.reshape(shape[:2]) for key in keys])
        return np.take_along_axis(candidates, order[..., None], axis=1)

    starts = tried[rng.integers(len(tried), size=shape[:2])]
    starts[:, 0] = learned
    means, low, high = [best_first(starts)[:, 0]], tried.min(axis=0), tried.max(axis=0)
    for step in STEPS:
        moves = step * sample.scale * rng.standard_normal(shape)
        candidates = np.clip(means[-1][:, None] + moves, low, high)
        candidates = feasible.relaxed(candidates) if feasible else candidates
        means.append(best_first(candidates)[:, :ELITE].mean(axis=1))
    return np.stack(means, axis=1)
