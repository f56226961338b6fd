"""The answers on long logs with many choices, against a plain table of means."""

import json
from dataclasses import replace

import numpy as np
import pytest
from answer_views import HOT, LOG_PROBLEM, LOG_START, choice_log, view_of

import cmore
from cmore.answers import answer
from cmore.answers.effects import find_effects
from cmore.answers.regression import PRIOR
from cmore.answers.sample import take_sample
from cmore.models.gp.kernel import Kernel
from cmore.models.gp.process import GaussianProcess
from cmore.models.gp.sparse import conditioned
from cmore.policy.base import initial_policy


def effects(*arrays):
    view = view_of(LOG_PROBLEM, HOT, LOG_START, *arrays)
    return find_effects(view, take_sample(view, np.random.default_rng(0)).read)


def test_an_effect_too_faint_for_300_rows_is_found_and_the_answers_fit_a_screen():
    contexts, params, rewards = choice_log(4000)
    rewards += 3 * (params[:, 0] - 105) / 15
    rewards[:2] = 333, -222
    gain = np.zeros((2, 19))
    gain[1] = np.random.default_rng(0).uniform(-0.2, 0.2, 19)  # every variable moves the dose
    answers = answer(
        view_of(LOG_PROBLEM, replace(HOT, gain=gain), LOG_START, contexts, params, rewards)
    )
    (effect,) = answers.learning.effects
    means = [rewards[params[:, 0] == heat].mean() for heat in (90, 105, 120)]
    assert (effect.parameter, effect.may_be_drift) == ("heat", False)
    assert [level.low for level in effect.levels] == [90, 105, 120]
    assert [level.reward.value for level in effect.levels] == pytest.approx(means, abs=1.5)
    change = answers.learning.change
    assert answers.learning.verdict == "better" and change.low < 3 < change.high
    assert change.high - change.low < 3.1  # 300 rows alone give 3.6
    assert all(row.reward.low > -20 for table in answers.settings.tables for row in table.rows)
    json.dumps(answers.to_dict(), allow_nan=False)
    lines = str(answers).splitlines()
    assert len(lines) <= 45 and max(map(len, lines)) <= 88
    assert "`cmore report` has the rest, by ligand" in " ".join(str(answers).split())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("trap", ["none", "context", "days", "drift"])
def test_no_effect_is_found_where_there_is_none(trap, seed):
    contexts, params, rewards = choice_log(1200, seed)
    rng = np.random.default_rng(seed)
    if trap == "context":  # the operator followed the humidity, which alone decides the reward
        rewards += 30 * (wave := np.sin(2 * contexts[:, 2]))
        params[:, 1] = 0.5 + 0.3 * wave + rng.uniform(-0.1, 0.1, 1200)
    if trap == "days":  # each day has one setting, and its own luck
        rewards += rng.normal(0, 10, 48).repeat(25)
        params = params[:48].repeat(25, axis=0)
    if trap == "drift":
        rewards += np.linspace(0, 20, 1200)
        params = np.sort(params, axis=0)
    found, is_certain = effects(contexts, params, rewards)
    assert not is_certain
    assert [effect.may_be_drift for effect in found] == [True, True] * (trap == "drift")


def test_an_effect_that_cancels_out_between_choices_is_found():
    contexts, params, rewards = choice_log(2000)
    rewards += 3 * (params[:, 0] - 105) / 15 * (-1) ** contexts[:, 1]
    assert effects(contexts, params, rewards) == ((), True)


def test_means_whose_ranges_overlap_are_not_called_an_improvement():
    rng, policy = np.random.default_rng(0), initial_policy([0], 1, 1)
    time = np.arange(80)[:, None] / 80
    contexts = rng.normal(size=(80, 1)) - time  # harder and harder, which hides a drift upwards
    rewards = 10 * (contexts + time)[:, 0] + rng.normal(0, 0.1, 80)
    moved, params = replace(policy, offset=np.ones(1)), rng.normal(size=(80, 1))
    learning = answer(
        view_of(cmore.Problem.plain(1, 1), moved, policy, contexts, params, rewards)
    ).learning
    assert learning.recent.low < learning.first.high
    assert learning.verdict == "unclear" and "improved" not in learning.text


def test_conditioning_on_more_rows_comes_close_to_the_exact_posterior():
    rng = np.random.default_rng(0)
    x, u, times = rng.normal(size=(700, 1)), rng.normal(size=(700, 1)), np.zeros(700)
    y = np.sin(x + u)[:, 0] + rng.normal(0, 0.5, 700)
    process = GaussianProcess().fit(x[:80], u[:80], y[:80], 10, PRIOR, times[:80])[0]
    few = process.posterior
    many = conditioned(few, process.noise, x, u, times, y)

    points = (np.column_stack([x, u, times]) - few.centre) / few.lengths
    prior = few.scale**2 * Kernel(points, points, 1, few.variances).values
    smoother = np.linalg.solve(prior + process.noise**2 * np.eye(700), prior).T
    exact_mean = few.level + smoother @ (y - few.level)
    exact_std = np.sqrt(np.diag(prior - smoother @ prior))
    mean, std = many.mean_and_std(x[80:180], u[80:180])
    assert np.median(np.abs(mean - exact_mean[80:180]) / exact_std[80:180]) < 0.2
    assert np.median(std / exact_std[80:180]) == pytest.approx(1, abs=0.1)
