"""Choices as parameters, goals, ranges and units in the answers."""

from dataclasses import replace

import numpy as np
import pytest
from answer_views import view_of

import cmore
from cmore.answers import answer
from cmore.answers.outcomes import report_outcomes
from cmore.policy.base import initial_policy

LIGANDS = ["XPhos", "SPhos", "PPh3", "dppf"]
WASTE = np.array([30.0, 5, 40, 10])  # of each, in no order: the second is best, and then the fourth
RNG = np.random.default_rng


def constant(problem, offset):
    return initial_policy(offset, problem.sigma, problem.context_shape, problem.bounds)


def ligand_view(n, chosen, outcome=None):
    params = {"ligand": {"choices": LIGANDS}, "heat": {"low": 0, "high": 1}}
    outcomes = {"waste": {"goal": "minimize", "unit": "g"} | (outcome or {})}
    problem = cmore.Problem.from_dict({"params": params, "outcomes": outcomes})
    run = np.column_stack([np.arange(n) % 4, RNG(0).uniform(size=n)])
    waste = WASTE[np.arange(n) % 4, None] + RNG(1).normal(0, 0.5, (n, 1))
    policy, start = constant(problem, [chosen, 0.5]), constant(problem, [0, 0.5])
    return view_of(problem, policy, start, np.empty((n, 0)), run, np.zeros(n), waste)


@pytest.mark.parametrize(("chosen", "left", "outcome"), [(1, 0, None), (3, 5, {"tolerance": 4})])
def test_a_lone_goal_is_the_score_and_choices_have_no_order(chosen, left, outcome):
    answers = answer(ligand_view(32, chosen, outcome))
    assert (answers.score, answers.learning.verdict) == ("waste", "better")
    assert answers.learning.start.value == pytest.approx(30, abs=1)
    assert answers.learning.now.value == pytest.approx(WASTE[chosen], abs=1)
    assert answers.stopping.remaining.value == pytest.approx(left, abs=1)
    assert answers.stopping.verdict == ("continue" if left else "stop")
    assert answers.settings.tables[0].rows[0].params["ligand"] == LIGANDS[chosen]
    assert set(answers.settings.exploring["ligand"]) <= set(LIGANDS)
    assert "expected waste (g)" in str(answers) and "bound" not in str(answers)


def test_a_log_gives_each_choice_its_own_mean():
    (effect,) = answer(ligand_view(100, 1)).learning.effects
    assert [level.low for level in effect.levels] == ["SPhos", "dppf", "XPhos", "PPh3"]
    assert [level.reward.value for level in effect.levels] == pytest.approx(sorted(WASTE), abs=0.5)


def test_an_untried_choice_is_no_reason_to_stop():
    view = ligand_view(32, 1)
    view.rewards[3::4] = np.nan
    stopping = answer(
        replace(view, measured=replace(view.measured, failed=np.isnan(view.rewards)))
    ).stopping
    assert stopping.verdict == "unclear" and "no trial has had ligand = dppf" in stopping.text


@pytest.mark.parametrize(("target", "cost"), [([3, np.inf], 0), ([-np.inf, 4], 2), ([6, 8], 2)])
def test_a_range_has_no_miss_inside_it(target, cost):
    outcomes = {"purity": {"target": target, "tolerance": 0.5}}
    problem = cmore.Problem.from_dict(
        {"params": {"x": {"low": 0, "high": 10}}, "outcomes": outcomes}
    )
    x, policy = np.linspace(0, 10, 21)[:, None], constant(problem, [5])
    view = view_of(problem, policy, policy, np.empty((21, 0)), x, np.zeros(21), x)
    assert answer(view).learning.now.value == pytest.approx(cost, abs=0.2)
    last, report = x[-10:, 0], report_outcomes(problem, view.measured)
    assert report.outcomes["purity"].on_target == np.sum((last >= target[0]) & (last <= target[1]))
    assert report.cost == pytest.approx(np.abs(last - last.clip(*target)).mean() / 0.5)


def test_long_names_leave_no_parameter_out():
    names = [f"temperature_of_barrel_zone_{i}_in_celsius" for i in range(4)]
    problem = cmore.Problem.from_dict({"params": {n: {"low": 0, "high": 9} for n in names}})
    policy = constant(problem, [1, 2, 3, 4])
    params = policy.sample(contexts := np.empty((20, 0)), 0)
    text = str(answer(view_of(problem, policy, policy, contexts, params, params[:, 0])))
    table = text.split("What should I set?")[1].split("Still being explored")[0]
    assert all(name in table for name in names) and max(map(len, text.splitlines())) <= 88
