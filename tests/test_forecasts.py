"""Every setting says what it rests on and what to expect, alike in Python and in the shell."""

import json
import re
import shutil

import numpy as np
import pytest
from serving import served

import cmore
from cmore.protocol import requests
from cmore.study.served import ServedStudy

TABLES = {
    "goal": "minimize",
    "params": {"current": {"low": 100, "high": 300, "start": 150}, "gas": {"value": 12}},
    "context": {"thickness": {}},
    "outcomes": {"depth": {"target": 2.4, "tolerance": 0.1}, "peak": {"max": 334}, "spatter": {}},
}


def weld(current, thickness):
    """The cost, and the outcomes."""
    return current / 1000, [current / (50 + 10 * thickness), 100 + 2 * current / thickness, 7]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("weld") / "s.db", np.random.default_rng(0)
    study = cmore.Study.create(path, cmore.Problem.from_dict(TABLES), batch_size=2, seed=0)
    for thickness in rng.uniform(2, 4, 26):
        cost, outcomes = weld((trial := study.ask([thickness])).params[0], thickness)
        study.tell(trial, rng.normal(cost, 0.002), rng.normal(outcomes, [0.01, 1, 0.5]))
    return path


@pytest.fixture
def study(trained, tmp_path):
    return cmore.Study(shutil.copy(trained, tmp_path / "s.db"))


def test_a_forecast_is_of_predicts_setting_in_the_users_units_and_sign(study):
    found = study.forecast([3])
    np.testing.assert_array_equal(found.params, study.predict([3]))
    assert (found.basis, found.reason, found.is_safe) == ("learned", None, True)
    assert found.named == {"current": pytest.approx(192, abs=2), "gas": 12}
    cost, outcomes = weld(found.params[0], 3)
    ranges = [found.reward, *found.outcomes.values()]
    for (mean, low, high), truth, noise in zip(
        ranges, [cost, *outcomes], [0.002, 0.01, 1, 0.5], strict=True
    ):
        assert low < truth < high and low < mean < high
        assert 1.5 * noise < high - low < 12 * noise


def test_a_forecast_for_given_parameters_says_whether_they_are_safe(study):
    near, hot = (study.forecast([2.1], {"current": current}) for current in (170, 290))
    assert (near.basis, near.is_safe, near.reason) == ("given", True, None)
    assert near.outcomes["peak"].mean == pytest.approx(weld(170, 2.1)[1][1], abs=5)
    assert not hot.is_safe and "not known to keep the limits" in hot.reason
    with pytest.raises(ValueError, match="curent"):
        study.forecast([3], {"curent": 170})
    with pytest.raises(ValueError, match="'gas': expected 12, got 9"):
        study.forecast([3], {"gas": 9})


def test_each_trial_keeps_its_basis_and_what_was_expected_of_it(study):
    first, *_, last = study.trials()
    assert (first.basis, first.forecast.outcomes) == ("start", {})
    assert "first trials run it" in first.forecast.reason
    assert last.basis == "exploring"
    assert last.forecast.outcomes["depth"].mean == pytest.approx(last.outcomes[0], abs=0.1)


def test_the_shell_and_the_pipe_give_the_same(study, cli):
    for params in (None, {"current": 170}):
        found = study.forecast([3], params)
        piped = requests.answer(study, "predict", {"context": [3], "params": params})
        flags = ["--params", "current=170"] * bool(params)
        assert json.loads(cli("predict", "s.db", "--context", "thickness=3", *flags).out) == piped
        assert (piped["named"], piped["basis"]) == (found.named, found.basis)
        assert piped["expected"]["peak"] == found.outcomes["peak"]._asdict()
        assert piped["expected"]["reward"] == found.reward._asdict()


def test_the_server_gives_the_same_and_its_page_shows_it(study):
    request = {"context": [3], "params": {"current": 170}}
    piped = requests.answer(study, "predict", request)
    with served(study.path) as server:
        assert server.client.post("/api/predict", json=request).json() == piped
        form = {"context": "[3]", "params": '{"current": 170}'}
        uploaded = server.client.post("/api/predict", files={k: (None, v) for k, v in form.items()})
        assert uploaded.json() == piped
        page = server.client.post("/page/prediction", json={"context": [3]}).text
    (shown,) = re.findall(r"at most 334</small></th>\s*<td[^>]*>([\d.]+)", page)
    assert float(shown) == pytest.approx(study.forecast([3]).outcomes["peak"].mean, abs=0.5)


def test_a_repeated_ask_gets_the_same_reply_after_an_update(study):
    request = {"context": [3], "request_id": "once"}
    first = requests.answer(study, "ask", request)
    study.tell(first["trial"], *weld(first["params"][0], 3))
    assert requests.answer(study, "ask", request) == first


def test_a_study_learns_a_violation_before_its_batch_is_full_and_unlearns_a_typo(study):
    before, trial = study.predict([3]), study.ask([3])
    with pytest.warns(RuntimeWarning, match="above its max"):
        study.tell(trial, 0.19, [2.4, 2280, 7], params=before)
    assert study.status()["updates"] == 13 and not study.forecast([3], before).is_safe
    np.testing.assert_array_equal(study.policy.predict(3), study.optimizer().predict(3))
    study.amend(trial, drop=True)
    np.testing.assert_array_equal(study.predict([3]), before)


def test_a_violation_ends_a_batch_whose_size_was_not_chosen(study):
    study.add([([3], [150, 12], *weld(150, 3))] * 15, force=True)
    study.configure(batch_size="auto")
    while study.optimizer().due < 2:
        study.tell(trial := study.ask([3]), *weld(trial.params[0], 3))
    updates = study.status()["updates"]
    with pytest.warns(RuntimeWarning, match="above its max"):
        study.tell(study.ask([3]), 0.19, [2.4, 400, 7])
    assert study.status()["updates"] == study.optimizer().updates == updates + 1


def test_a_server_does_not_explore_until_a_violation_is_learned(study):
    study = ServedStudy(study.path)
    with pytest.warns(RuntimeWarning, match="above its max"):
        study.tell(study.ask([3]), 0.19, [2.4, 400, 7])
    held = study.ask([2.5])
    assert held.basis == "learned" and "does not explore" in held.forecast.reason
    np.testing.assert_array_equal(held.params, study.predict([2.5]))
    assert study.update() and not study.update()
    assert "does not explore" not in study.ask([2.5]).forecast.reason


def test_the_answers_expect_what_the_forecast_does(study):
    for row in study.answers().settings.tables[0].rows:
        found = study.forecast(row.context)
        assert row.params == pytest.approx(found.named, abs=0.01)
        miss = abs(found.outcomes["depth"].mean - 2.4) / 0.1
        assert row.reward.value == pytest.approx(found.reward.mean + miss, abs=0.2)


def test_a_linear_policy_has_a_basis_and_says_that_it_has_no_forecast(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", cmore.CMORE([0], 1, 1, batch_size=3, seed=0))
    assert study.forecast([0]).basis == "start"
    for context in range(3):
        study.tell(trial := study.ask([context]), trial.params[0])
    found = study.forecast([0])
    assert (trial.basis, found.basis, found.reward) == ("exploring", "learned", None)
    assert "no forecast" in found.reason


@pytest.mark.parametrize("tails", [3, 100])
def test_ranges_hold_nine_readings_of_ten(tails):
    """The noise is Student's, with so many degrees of freedom."""
    goals, rng, held = [{"target": 1, "tolerance": 0.1}] * 3, np.random.default_rng(0), []
    opt = cmore.GlobalCMORE([0, 0], 1, 1, seed=0, outcomes=goals)
    for context in rng.uniform(-1, 1, 70):
        found = opt.suggest(context)
        a, b = found.params
        readings = np.array([a + context, np.sin(b), a * b]) + 0.05 * rng.standard_t(tails, 3)
        ranges = zip(found.outcomes.values(), readings, strict=False)
        held.append([each.low < reading < each.high for each, reading in ranges])
        opt.tell(context, found.params, outcomes=readings)
    assert 0.85 < np.mean(held[10:]) < 0.95


def test_a_bare_optimiser_takes_one_context_and_whole_parameters():
    opt = cmore.GlobalCMORE([0, 0], 1, 1, seed=0)
    assert opt.forecast(0.5).basis == "start" and "too few trials" in opt.forecast(0.5).reason
    with pytest.raises(ValueError, match="expected one, got a batch of 2"):
        opt.forecast([[0], [1]])
    with pytest.raises(ValueError, match="params: expected shape"):
        opt.forecast(0.5, [1])
