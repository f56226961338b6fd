"""Targets and limits in `status`, the answers and the report."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from answer_views import view_of

import cmore
from cmore.answers import answer
from cmore.answers.outcomes import report_outcomes
from cmore.policy.base import initial_policy

TWO_PARAMS = {name: {"low": 0, "high": 10, "start": 2} for name in "ab"}
LIMITED = cmore.Problem.from_dict(
    {
        "goal": "maximize",
        "params": TWO_PARAMS,
        "context": {"load": {}},
        "outcomes": {"heat": {"max": 10}},
    }
)
WELDER = {
    "params": TWO_PARAMS,
    "context": {"wanted": {}},
    "outcomes": {
        "width": {"target": 6, "tolerance": 0.5},
        "depth": {"target": "wanted", "tolerance": 0.25},
    },
}


def policy_at(offset, gain=(0, 0)):
    policy = initial_policy(offset, 0.3, 1, [(0, 10)] * 2)
    return replace(policy, gain=np.array(gain, float)[:, None])


def explored(n, top):
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (n, 1)), rng.uniform(1, top, (n, 2)), rng.normal(0, 0.03, (n, 2))


def limited_view(policy, start=None):
    """The reward is a + b, and so is the heat, with the load added. The best reward is about 10."""
    contexts, params, noise = explored(60, 8)
    rewards, heat = params.sum(axis=1) + noise[:, 0], params.sum(axis=1) + contexts[:, 0]
    start, outcomes = start or policy_at([2, 2]), (heat + noise[:, 1])[:, None]
    return view_of(LIMITED, policy, start, contexts, params, rewards, outcomes)


@pytest.mark.parametrize(("each", "verdict"), [(4.9, "unclear"), (3.5, "continue")])
def test_what_is_left_to_gain_stops_at_the_limit(each, verdict):
    answers = answer(limited_view(policy_at([each, each], (-0.5, -0.5))))
    assert answers.stopping.verdict == verdict and "that keep the limits" in answers.stopping.text
    assert answers.stopping.remaining.value == pytest.approx(10 - 2 * each, rel=0.2, abs=0.2)
    assert answers.settings.exploring is None and "explored" not in str(answers)


def test_a_setting_that_is_likely_to_break_a_limit_is_not_recommended():
    answers = answer(limited_view(policy_at([5, 5], (0.5, 0.5))))  # safe under a load of 0
    loads = [row.context["load"] for row in answers.settings.tables[0].rows]
    assert len(loads) >= 3 and max(loads) < 0
    assert "likely to break a limit at (load = " in answers.settings.text
    assert answers.stopping.verdict == "continue" and answers.stopping.remaining is None
    assert answer(limited_view(policy_at([7, 7]))).settings.tables == ()


def test_limited_outcomes_that_were_never_measured_get_no_recommendation():
    view = limited_view(policy_at([4, 4]))
    view.measured.values[:] = np.nan
    answers = answer(view)
    assert answers.settings.tables == () and answers.stopping.verdict != "stop"
    assert "neither safe nor unsafe" in answers.outcomes.warnings[0]


@pytest.mark.parametrize("per_defect", [2, np.inf])
def test_a_count_that_sits_on_its_limit_keeps_it(per_defect):
    view = limited_view(policy_at([3, 3]))
    heat = view.measured.values
    heat[:] = 10 + np.floor(np.maximum(heat - 10, 0) / per_defect)
    answers = answer(view)
    assert len(answers.settings.tables) == 1
    assert answers.stopping.verdict == "continue" and answers.stopping.remaining.value > 2


def test_an_unsafe_start_is_said_and_never_preferred():
    view = limited_view(policy_at([4, 4]), start=policy_at([7, 7]))
    answers = answer(replace(view, measured=replace(view.measured, unsafe_start=(0,))))
    assert answers.outcomes.unsafe_start == ("heat",) and answers.learning.change.high < 0
    assert "WARNING: The start breaks the limit on heat" in str(answers)
    assert answers.learning.verdict == "unclear" and "prefer the start" not in str(answers)


@pytest.mark.parametrize(("offset", "verdict"), [((6, 4), "stop"), ((6, 3.6), "continue")])
@pytest.mark.parametrize("goal", [None, "maximize"])
def test_missed_targets_are_the_cost_or_count_against_the_reward(goal, offset, verdict):
    problem = cmore.Problem.from_dict(WELDER | ({"goal": goal} if goal else {}))
    contexts, params, noise = explored(25, 8)  # the width is a, and the depth is b − 4
    rewards, outcomes = np.full(25, 7.0 if goal else 0), params - [0, 4] + noise
    policy, start = policy_at(offset, (0, 1)), policy_at([2, 2])
    answers = answer(view_of(problem, policy, start, contexts, params, rewards, outcomes))
    misses = (outcomes - np.column_stack([np.full(25, 6), contexts])) / [0.5, 0.25]
    told, now = np.sqrt(np.mean(misses**2, axis=1))[-10:].mean(), (4 - offset[1]) / 0.25 / 2**0.5
    assert answers.score == ("score" if goal else "cost")
    assert answers.outcomes.cost == pytest.approx(told)
    assert answers.learning.recent.value == pytest.approx(7 - told if goal else told)
    assert answers.learning.now.value == pytest.approx(7 - now if goal else now, abs=0.3)
    assert (answers.learning.verdict, answers.stopping.verdict) == ("better", verdict)


def test_printed_settings_keep_their_steps_and_add_up():
    gases = {name: {"low": 0, "high": 1} for name in "xyz"}
    problem = cmore.Problem.from_dict(
        {
            "params": gases | {"current": {"low": 100, "high": 300, "step": 5}},
            "constraints": {"gas": {"sum": list(gases), "equals": 1}},
        }
    )
    policy = initial_policy([0.5, 0.5, 0.5, 183], problem.sigma, 0, problem.bounds)
    params = problem.decode_params(policy.sample(contexts := np.empty((20, 0)), 0))
    settings = answer(view_of(problem, policy, policy, contexts, params, params[:, 0])).settings
    *shares, current = settings.tables[0].rows[0].printed.values()
    assert sum(map(float, shares)) == pytest.approx(1, abs=1e-12) and max(map(len, shares)) < 8
    assert current == "185" and settings.exploring is None


def test_violations_count_failed_rollouts_and_missing_outcomes_do_not():
    heat, rewards = np.array([[9, 11, np.nan, 12, np.nan, 10]]).T, np.ones(6)
    rewards[3:5] = np.nan
    policy = policy_at([2, 2])
    view = view_of(LIMITED, policy, policy, np.zeros((6, 1)), np.ones((6, 2)), rewards, heat)
    report = report_outcomes(LIMITED, view.measured)
    status = report.outcomes["heat"]
    assert (report.violations, status.last_violation, status.missing) == (2, 4, 1)
    assert view.measured.is_safe.tolist() == [True, False, False, False, False, True]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_status_and_the_report_show_outcomes_from_the_first_trial(cli):
    tables = WELDER | {"outcomes": WELDER["outcomes"] | {"<peak>": {"max": 334}}}
    study = cmore.Study.create("s.db", cmore.Problem.from_dict(tables), seed=0)
    assert "Nothing has been measured yet" in cli("status", "s.db").out
    for outcomes in ([8, 2, 330], [6, 3, 334.25], [6.5, 3.25, None], [6, 2.5, 331], [0, 0, 999]):
        study.tell(study.ask([3]), outcomes=outcomes)
    study.amend(5, drop=True)

    shown = " ".join(cli("status", "s.db").out.split())
    assert "1 of 4 trials broke a limit" in shown and "was 4.00 at first" in shown
    assert "width 6 ± 0.5 6 to 8 3 of 4" in shown
    assert "depth wanted ± 0.25 off by -1 to 0.25 2 of 4" in shown
    assert "<peak> ≤ 334 330 to 334.25 1, last in trial 2" in shown
    assert "No <peak> was told for trial 3" in shown
    reply = json.loads(cli("status", "s.db", "--json").out)
    assert (reply["completed"], reply["violations"]) == (4, 1)
    assert reply["cost"] == pytest.approx((4 + 0 + 1 + 2**0.5) / 4)

    cli("report", "s.db")
    page = Path("report.html").read_text()
    titles = re.findall("<figcaption>(.*?)</figcaption>", page)
    assert titles[:4] == ["Each trial&#39;s cost", "width", "depth − wanted", "&lt;peak&gt;"]
    best, worst = page.split("Best trials")[1].split("Worst trials")
    assert re.findall(r"<tr>\s*<td>(\d)</td>", best) == ["4", "1"]
    assert "Broke the limit on &lt;peak&gt;" in worst
