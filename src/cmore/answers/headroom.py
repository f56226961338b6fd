"""How much more the best parameters that keep the limits would score than the policy's."""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore.answers.choices import is_choice, varied
from cmore.answers.sample import Sample
from cmore.answers.score_model import ScoreModel
from cmore.answers.study_view import StudyView
from cmore.policy.front import front

CONTEXTS = 24  # the latest, in each of which better parameters are sought
FRONT_CONTEXTS = 3  # the latest, whose fronts share as many points
POPULATION = 24  # of the evolution strategy that climbs the model's mean
ELITE = 6  # a quarter of it, as is usual where weights are equal
# Its step in each generation, and the distances of the rivals around its end, in `Sample.scale`:
STEPS = np.geomspace(0.8, 0.05, 14)  # from across what was tried, to under the model's error
NEIGHBOUR_DISTANCES = np.geomspace(0.05, 1.0, 52)  # further out, the model knows little
MIN_CLEARANCE = 2.0  # standard deviations of noise inside a limit, so that 2% of trials break it
MAX_LEAD = 3.0  # no score beats the best seen by more than this times its lead on the best tenth


def policy_points(view: StudyView, sample: Sample) -> tuple[Array, Array]:
    """What the policy would set in the latest contexts, and the inputs of those.

    Where the Pareto front is sought, that is several settings along it in each of a few contexts.
    """
    latest = sample.latest[-CONTEXTS:]
    if not view.seeks_front:
        return sample.learned[latest], sample.fitted.inputs[latest]
    params, inputs = [], []
    for i in latest[-FRONT_CONTEXTS:]:
        ((stored, _),) = view.read(sample.rows[[i]])
        found = front(view.policy, view.problem.encode_contexts(stored))
        along = np.linspace(0, len(found) - 1, CONTEXTS // FRONT_CONTEXTS).round().astype(int)
        params += [found[k].params for k in along]
        inputs += [sample.fitted.inputs[i]] * len(along)
    return view.settable(np.array(params)), np.array(inputs)


def headroom_draws(
    model: ScoreModel,
    view: StudyView,
    sample: Sample,
    learned: Array,
    inputs: Array,
    rng: np.random.Generator,
) -> Array:
    """In each posterior draw: the best rival's lead over the `policy_points`, averaged.

    A rival counts only in the draws in which it has `MIN_CLEARANCE`, or at least half of that and
    as much as the policy. The contexts' errors are taken to go together, as a model's mostly do.
    """
    paths = _search_paths(model, view, sample, learned, inputs, rng)
    high, top = np.quantile(sample.scores, [0.9, 1])
    ceiling = top + MAX_LEAD * (top - high) if np.isinf(model.ceiling) else model.ceiling
    leads = []
    for own, path, context in zip(learned, paths, inputs, strict=True):
        ends = np.tile(path[-1], (len(NEIGHBOUR_DISTANCES), 1))
        neighbours = varied(view.problem, ends, NEIGHBOUR_DISTANCES[:, None], sample.scale, rng)
        x = np.vstack([own, view.settable(np.vstack([path, neighbours]))])
        u = np.tile(context, (len(x), 1))
        scores, ahead = model.compared(x, u, np.zeros(len(x), int), rng)
        clearance = model.clearance(x, u, rng)
        is_safe = clearance >= np.clip(clearance[..., :1], MIN_CLEARANCE / 2, MIN_CLEARANCE)
        best = np.minimum(np.where(is_safe, ahead, -np.inf).max(axis=1), ceiling - scores[:, 0])
        leads.append(np.sort(np.maximum(best, 0)))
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
    the limits rank by score, and the others after them by clearance (Deb 2000). Choices have no
    mean, so each generation goes on from those of its best candidate.
    """
    tried, feasible = sample.read.params, view.problem.feasible
    shape = len(learned), POPULATION, learned.shape[1]
    own = np.arange(len(learned)).repeat(POPULATION)
    u, chosen = inputs[own], is_choice(view.problem)

    def best_first(candidates: Array) -> Array:
        x = candidates.reshape(len(u), -1)
        both = np.vstack([learned, x]), np.vstack([inputs, u])
        ahead = model.compared(*both, np.append(np.arange(len(learned)), own))[1][len(learned) :]
        keys = -ahead, -np.minimum(model.clearance(x, u), MIN_CLEARANCE)
        order = np.lexsort([key.reshape(shape[:2]) for key in keys])
        return np.take_along_axis(candidates, order[..., None], axis=1)

    starts = tried[rng.integers(len(tried), size=shape[:2])]
    starts[:, 0] = learned
    means, low, high = [best_first(starts)[:, 0]], tried.min(axis=0), tried.max(axis=0)
    for step in STEPS:
        centres = means[-1][:, None].repeat(POPULATION, axis=1)
        candidates = np.clip(varied(view.problem, centres, step, sample.scale, rng), low, high)
        candidates = feasible.relaxed(candidates) if feasible else candidates
        ranked = best_first(candidates)
        means.append(np.where(chosen, ranked[:, 0], ranked[:, :ELITE].mean(axis=1)))
    return np.stack(means, axis=1)
