"""The three answers, on problems whose truth is known."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from answer_views import view_of
from helpers import FIXTURES, GAIN, OFFSET, cost, reward, sample, shell

import cmore
from cmore.answers import answer
from cmore.answers.estimate import Estimate
from cmore.models.warp import RewardWarp
from cmore.study.view import consult

START = cmore.CMORE(np.zeros(3), 1, 2).policy


def towards_best(share):
    """The policy that has gone this share of the way from the start to the best."""
    return replace(START, offset=share * OFFSET, gain=share * GAIN, factor=0.2 * np.eye(3))


def view(policy, scored=reward, n=80, start=START, seed=0):
    """The first half of the rollouts are the start's, and the rest are the policy's."""
    rng = np.random.default_rng(seed)
    contexts = sample(n, rng)
    params = np.vstack(
        [start.sample(contexts[: n // 2], rng), policy.sample(contexts[n // 2 :], rng)]
    )
    rewards = scored(params, contexts) + rng.normal(0, 0.05, n)
    return view_of(cmore.Problem.plain(3, 2), policy, start, contexts, params, rewards)


@pytest.mark.parametrize(("share", "stopping"), [(0.4, "continue"), (0.95, "stop")])
def test_the_gain_and_what_is_left_match_the_truth(share, stopping):
    policy = towards_best(share)
    answers = answer(view(policy))
    assert (answers.learning.verdict, answers.stopping.verdict) == ("better", stopping)
    assert answers.learning.change.value == pytest.approx(cost(START) - cost(policy), rel=0.25)
    assert answers.stopping.share.value == pytest.approx((1 - share) ** 2, abs=0.08)
    assert answers.learning.warnings == ()


def test_exploring_less_is_not_learning():
    best = replace(towards_best(1), factor=np.eye(3))
    learning = answer(view(towards_best(0.99), start=best)).learning
    assert learning.recent.low > learning.first.high
    assert learning.verdict == "unclear" and "exploring less" in learning.text


@pytest.mark.parametrize("seed", range(8))
def test_noise_and_contexts_and_drift_are_not_learning(seed):
    def scored(params, contexts):
        noise = np.random.default_rng(100 + seed).standard_t(3, len(params))
        return noise + seed % 2 * 5 * contexts[:, 0] + (seed > 5) * np.linspace(0, 5, len(params))

    answers = answer(view(towards_best(1), scored, n=20 + 8 * seed, seed=seed))
    assert (answers.learning.verdict, answers.stopping.verdict) == ("unclear", "unclear")
    assert answers.learning.change is answers.stopping.remaining is None
    assert "not been shown to beat the start" in answers.settings.text


def test_a_policy_worse_than_its_start_gets_a_warning():
    answers = answer(view(towards_best(-0.5)))
    assert answers.learning.verdict == "worse"
    assert "WARNING: The policy does worse than its start" in str(answers)


def test_a_start_that_fails_is_not_compared_with_or_preferred():
    def scored(params, contexts):  # the nearer the start the better, until it fails
        distances = np.linalg.norm(params, axis=1)
        return np.where(distances < 2, np.nan, -distances)

    answers = answer(view(replace(towards_best(0), offset=np.full(3, 1.6)), scored))
    assert answers.learning.verdict == "better" and answers.learning.warnings == ()
    assert answers.learning.change is None and answers.stopping.verdict == "unclear"


@pytest.mark.parametrize("succeeded", [0, 5, 50])
def test_mostly_failures_get_a_warning(succeeded):
    told = view(towards_best(1))
    told.rewards[succeeded:] = np.nan
    answers = answer(told)
    assert (answers.learning.verdict, answers.stopping.verdict) == ("failing", "unclear")
    assert "WARNING: 20 of the last 20 trials failed" in str(answers)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e30, 0), (1, 1e6)])
def test_the_rewards_units_do_not_matter(scale, shift):
    told = view(towards_best(0.5), n=40)
    usual, scaled = answer(told), answer(replace(told, rewards=scale * told.rewards + shift))
    assert scaled.learning.change.value / scale == pytest.approx(usual.learning.change.value, 0.05)
    assert len(set(str(scaled.learning.now).replace("(", "").replace(")", "").split())) == 4


def test_one_wild_reward_decides_nothing():
    told = view(towards_best(0.9))
    told.rewards[10] = -1e300
    answers = answer(told)
    assert answers.learning.verdict != "worse"
    json.dumps(answers.to_dict(), allow_nan=False)
    flat = answer(replace(told, rewards=np.zeros(80)))
    assert flat.learning.verdict == "unclear" and flat.learning.recent == Estimate(0, 0, 0)


def test_a_long_study_is_answered_from_a_bounded_sample():
    told, read = view(towards_best(0.9), n=50_000), set()
    answers = answer(replace(told, read=lambda rows: read.update(rows) or told.read(rows)))
    assert len(read) == 5_000 and {0, 49_999} <= read
    assert answers.learning.verdict == "better"


def test_a_parameter_at_its_bound_is_named():
    bounds = np.array([[-9, 9], [-9, 9], [-9, -1.0]])
    start = replace(START, offset=np.array([0, 0, -1.0]), bounds=bounds)
    answers = answer(view(replace(towards_best(1), bounds=bounds), start=start))
    assert "holds p2 at a bound" in answers.stopping.text


def glue_cost(named, context):
    is_abs = context["material"] == "abs"
    ideal = (6 if is_abs else 0.5) * np.exp((25 - context["temperature"]) / 10)
    return (
        10 + np.log(named["pressure"] / ideal) ** 2 + 0.1 * (named["passes"] - 3 - 2 * is_abs) ** 2
    )


def test_settings_are_the_policys_in_the_users_names_units_and_sign(tmp_path):
    tables = {
        "goal": "minimize",
        "params": {
            "pressure": {"low": 0.01, "high": 100, "log": True},
            "passes": {"low": 1, "high": 8, "integer": True},
            "gap": {"value": 0.4},
        },
        "context": {"temperature": {}, "moon": {}, "material": {"choices": ["pla", "abs"]}},
    }
    study = cmore.Study.create(tmp_path / "s.db", cmore.Problem.from_dict(tables), seed=0)
    rng = np.random.default_rng(0)
    for i in range(60):
        context = {"temperature": rng.uniform(15, 35), "material": ["pla", "abs"][i % 2]}
        trial = study.ask(context | {"moon": rng.normal() if i % 7 else None})
        study.tell(trial, glue_cost(trial.named, context) - 3 * (i == 4))  # one is lucky
    answers = study.answers()
    assert answers.learning.verdict == "better" and answers.learning.change.high < 0
    table, typical = answers.settings.tables[0], answers.settings.typical
    assert (table.variable, table.split) == ("temperature", "material")
    for row in table.rows:
        predicted = study.problem.named(study.predict(typical | row.context))
        assert row.params == pytest.approx(predicted) and type(row.params["passes"]) is int
        assert row.reward.value == pytest.approx(glue_cost(row.params, row.context), abs=0.7)
    draws = np.array([study.ask(typical).params[0] for _ in range(60)])
    low, high = answers.settings.exploring["pressure"]
    assert np.mean((low <= draws) & (draws <= high)) > 0.75
    assert high - low < 1.2 * np.ptp(draws)


def test_a_variable_that_moves_nothing_gets_no_table():
    policy = replace(towards_best(1), gain=GAIN * [0.01, 1])
    settings = answer(view(policy)).settings
    assert [table.variable for table in settings.tables] == ["c1"]
    assert "depend little on c0" in settings.text


@pytest.mark.filterwarnings("ignore:these rollouts vary")
@pytest.mark.parametrize("kind", [cmore.CMORE, cmore.GlobalCMORE, cmore.CREPS])
@pytest.mark.parametrize("shape", [(0,), (2, 3), (40,), (300,), (12, 12)])
@pytest.mark.slow
def test_any_optimiser_and_context_has_answers(tmp_path, kind, shape):
    study = cmore.Study.create(tmp_path / "s.db", kind([0, 0], 1, shape, seed=0, batch_size=10))
    rng = np.random.default_rng(0)
    params, contexts = rng.normal(size=(24, 2)), rng.uniform(size=(24, *shape))
    study.add(zip(contexts, params, params[:, 0], strict=True))
    answers, gain = study.answers(), study.policy.predict(contexts[-20:])[:, 0].mean()
    assert answers.learning.change.value == pytest.approx(gain, rel=0.3, abs=0.05)
    assert "Should I stop?" in str(answers)
    assert answers.learning.recent.value == pytest.approx(params[-10:, 0].mean())
    json.dumps(answers.to_dict(), allow_nan=False)


def test_status_keeps_its_counts_and_adds_answers(cli):
    cli("init", "s.db", "--params", 3, "--sigma", 1, "--context-shape", 2, "--seed", 0)
    study = cmore.Study("s.db")
    for context in sample(21, np.random.default_rng(0)):
        if study.status()["completed"] == 19:
            early = cli("status", "s.db")
            assert early.out == "completed 19\npending   0\nfailed    0\nupdates   0\n"
            assert "takes 20 trials" in early.err and study.answers() is None
        trial = study.ask(context)
        study.tell(trial, reward(trial.params, context))
    study.amend(2, drop=True)
    counts = "completed 20\npending   0\nfailed    0\nupdates   0\n"
    assert cli("status", "s.db", "--no-answers").out == counts
    assert cli("status", "s.db").out == f"{counts}\n{study.answers()}\n"
    assert "still its start" in study.answers().learning.text
    assert study.answers().notes[0].startswith("Amended: trial 2.")

    short = '{"completed": 20, "pending": 0, "failed": 0, "updates": 0}\n'
    long = cli("status", "s.db", "--json", "--answers").out
    assert cli("status", "s.db", "--json").out == short
    assert json.loads(long)["answers"]["rollouts"] == 20
    requests = '{"op": "status"}\n{"op": "status", "answers": true}'
    replies = shell("pipe", "s.db", input=requests).stdout.splitlines(keepends=True)
    assert replies == [short, long]


def test_status_still_counts_a_study_whose_features_are_a_callable(cli):
    cmore.Study.create("s.db", cmore.CMORE([0], 1, 1, features=np.sin))
    shown = cli("status", "s.db")
    assert shown.out.startswith("completed 0") and "features=" in shown.err


def test_a_study_of_the_first_release_is_reported_untouched_and_later_answered(cli):
    shutil.copy(FIXTURES / "study-v1.db", "s.db")
    cli("status", "s.db")
    cli("report", "s.db")
    assert "Inside the optimiser" in Path("report.html").read_text()
    assert Path("s.db").read_bytes() == (FIXTURES / "study-v1.db").read_bytes()
    study, rng = cmore.Study("s.db"), np.random.default_rng(0)
    for _ in range(10):
        study.tell(study.ask(rng.uniform(size=study.policy.context_shape)), rng.normal())
    assert study.answers().rollouts == 22


@pytest.mark.parametrize(
    ("best", "sigma", "bounds"),
    [(1550.297, 0.1, (1550, 1550.5)), (32768.62, 0.05, (0, 1e6)), (32768.62, 0.05, None)],
)
def test_settings_are_printed_with_digits_enough_for_what_is_explored(best, sigma, bounds):
    policy = cmore.CMORE([best], sigma, 1, bounds=bounds and [bounds]).policy
    policy = replace(policy, gain=np.array([[sigma / 20]]), offset=np.array([best - 9e7 * sigma]))
    rng = np.random.default_rng(0)
    clock = 1.8e9 + rng.uniform(-10, 10, (30, 1))
    told = view_of(
        cmore.Problem.plain(1, 1), policy, policy, clock, policy.sample(clock, rng), clock[:, 0] % 1
    )
    rows = re.findall(r"^  ([\d.]+) +([\d.]+)$", str(answer(told)), re.MULTILINE)
    contexts, shown = np.array(rows, float).T
    assert np.ptp(contexts) > 10 and len(rows) == 3
    assert shown == pytest.approx(policy.predict(contexts[:, None])[:, 0], abs=sigma / 30)


def test_a_printed_setting_stays_within_its_bounds():
    policy = cmore.CMORE([0.123456789], 1, 0, bounds=[(-9, 0.123456789)]).policy
    params = policy.sample(contexts := np.empty((20, 0)), 0)
    told = view_of(cmore.Problem.plain(1, 0), policy, policy, contexts, params, params[:, 0])
    assert 0.12 < float(answer(told).settings.tables[0].rows[0].printed["p0"]) <= 0.123456789


@pytest.mark.parametrize(("rollouts", "said"), [(0, "untried"), (1, "hardly tried")])
def test_a_choice_that_is_new_never_gets_stop(tmp_path, rollouts, said):
    tables = {"params": {"x": {"low": 0, "high": 10}}, "context": {"m": {"choices": list("abc")}}}
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, method="local", batch_size=99)
    rng, choices = np.random.default_rng(0), ["c"] * rollouts + ["a", "b"] * 20
    study.add(({"m": m}, [x := rng.uniform(0, 5)], -((x - 2) ** 2)) for m in choices)
    told = consult(study.path, None, lambda view: view)
    told = replace(told, policy=replace(told.start, offset=np.array([2.0])))
    answers = answer(told)
    assert answers.stopping.share.high < 0.1
    assert answers.stopping.verdict == "unclear" and f"m = c ({said})" in answers.stopping.text
    assert ("can only guess: m = c" in answers.settings.text) == (rollouts == 0)


@pytest.mark.parametrize(("kind", "learns"), [(cmore.CMORE, False), (cmore.GlobalCMORE, True)])
def test_what_is_said_of_failures_is_true_of_the_method(kind, learns):
    policy = kind(np.zeros(3), 1, 2).policy
    told = view(policy, start=policy, n=20)
    told.rewards[5:] = np.nan
    (warning,) = answer(told).learning.warnings
    assert ("learns nothing from a failure" in warning) != learns


def test_the_warps_inverse_gives_rewards_back_and_goes_on_past_them():
    rewards = np.append(-np.exp(np.random.default_rng(0).normal(size=50)), [-1e4, 300])
    warp = RewardWarp.of(rewards)
    assert warp.inverse(warp(rewards)) == pytest.approx(rewards)
    assert np.all(np.diff(warp.inverse(np.linspace(-50, 50, 999))) > 0)
