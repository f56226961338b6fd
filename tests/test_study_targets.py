"""Targets, limits, steps and constraints in a study."""

import math
import runpy
import threading

import numpy as np
import pytest

import cmore
from cmore.study import ConflictError
from cmore.study.served import ServedStudy
from cmore.study.store.locks import claim

PARAMS = {"current": {"low": 0, "high": 10, "start": 2}}
WIDTH = {"target": 6, "tolerance": 0.5}
DEPTH = {"target": "wanted", "tolerance": 2}


def problem(params=PARAMS, **tables):
    tables = {"context": {"wanted": {}}, "outcomes": {"width": WIDTH, "depth": DEPTH}} | tables
    return cmore.Problem.from_dict({"params": params} | tables)


def limited(high, **tables):
    return problem(outcomes={"width": WIDTH, "peak": {"max": high}}, **tables)


@pytest.fixture
def local(tmp_path):
    return cmore.Study.create(tmp_path / "s.db", problem(), method="local", batch_size=4, seed=0)


def run(study, n, reward=None):
    """A machine whose every outcome is its current."""
    for i in range(n):
        trial = study.ask([4 + i % 3])
        study.tell(trial, reward, [trial.named["current"]] * 2)


def test_a_trial_is_told_by_its_outcomes_alone(local):
    good, gap, bad = (local.ask([5]) for _ in range(3))
    for arguments, message in [
        ({"reward": 1.0, "outcomes": [6, 5]}, "scored by its targets alone"),
        ({}, r"expected outcomes \(width, depth\) or failed"),
    ]:
        with pytest.raises(ValueError, match=message):
            local.tell(good, **arguments)
    for _ in range(2):
        assert local.tell(good, outcomes={"width": 7.5, "depth": 13}) == "completed"
        assert local.tell(gap, outcomes={"width": 6}) == "completed"
        assert local.tell(bad, failed=True) == "failed"
    with pytest.raises(ConflictError, match="told as failed, not as completed"):
        local.tell(bad, outcomes=[6, 5])
    assert [(t.status, t.reward, t.cost) for t in local.trials()] == [
        ("completed", None, pytest.approx(math.sqrt((3**2 + 4**2) / 2))),
        ("completed", None, None),
        ("failed", None, None),
    ]
    assert local.status() == {"completed": 2, "pending": 0, "failed": 1, "updates": 0}
    assert local.amend(bad, outcomes=[6, 5]).status == "completed"
    assert list(local.trials())[2].cost == 0


@pytest.mark.parametrize(("goal", "reward"), [(None, 0), ("maximize", 3), ("minimize", -3)])
def test_the_local_method_learns_the_reward_less_the_cost_of_todays_targets(local, goal, reward):
    run(local, 8)
    tables = {"outcomes": {"width": WIDTH | {"target": 1}, "depth": DEPTH}}
    new = problem(**tables, **{"goal": goal} if goal else {})
    if goal:
        with pytest.raises(ValueError, match="trial 1, were told with no reward"):
            local.configure(new)
    assert "width: target 6 -> 1" in local.configure(new, past={"reward": 3} if goal else {})
    twin = cmore.CMORE(new.mean, new.sigma, 1, bounds=new.bounds, batch_size=4, seed=0)
    for trial in local.trials():
        (current,), (wanted,) = trial.params, trial.context
        cost = math.hypot((current - 1) / 0.5, (current - wanted) / 2) / math.sqrt(2)
        twin.tell(trial.context, trial.params, reward - cost)
    np.testing.assert_allclose(local.predict([5]), twin.predict([5]), rtol=1e-6)
    assert local.optimizer().history[-1].reward == pytest.approx(twin.history[-1].reward)


def test_a_sensor_that_was_not_read_cannot_come_to_give_a_target(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", problem(outcomes={"depth": {}}), method="local")
    study.tell(study.ask([None]), 1.0, [3])
    with pytest.raises(ValueError, match="trial 1 has no reading of wanted"):
        study.configure(problem())


def test_the_local_method_refuses_limits(local, tmp_path):
    for call in (
        lambda: local.configure(limited(5)),
        lambda: cmore.Study.create(tmp_path / "a.db", limited(5), method="local"),
        lambda: cmore.Study.create(tmp_path / "a.db", cmore.CMORE([2], 1, 1), problem=limited(5)),
    ):
        with pytest.raises(ValueError, match="cannot keep to the limits on peak"):
            call()
    assert list(tmp_path.iterdir()) == [local.path]


@pytest.mark.parametrize("method", ["local", "global"])
def test_steps_and_constraints_hold_from_the_next_ask_after_a_configure(tmp_path, method):
    params = PARAMS | {"voltage": {"low": 0, "high": 10}}
    study = cmore.Study.create(
        tmp_path / "s.db", problem(params), method=method, batch_size=4, seed=0
    )
    run(study, 4)
    params["current"] = PARAMS["current"] | {"step": 0.5}
    constraints = {"power": {"sum": ["current", "voltage"], "equals": 7}}
    assert study.configure(problem(params, constraints=constraints)) == [
        "current: step none -> 0.5",
        "problem: constraint power none -> current + voltage = 7",
    ]
    for current, voltage in [study.predict([5]), *(study.ask([5]).params for _ in range(5))]:
        assert (current % 0.5, current + voltage) == (0, 7)
    study.configure(problem(PARAMS | {"voltage": {"low": 0, "high": 10}}))
    assert any(study.ask([5]).params.sum() != 7 for _ in range(5))


def test_a_broken_limit_is_named_and_a_missing_outcome_stays_missing(tmp_path):
    study = ServedStudy(cmore.Study.create(tmp_path / "s.db", limited(5), seed=0).path)
    study.tell(study.ask([5]), outcomes={"width": 2})
    with pytest.warns(RuntimeWarning, match="trial 2: peak was 5.25, above its max of 5$"):
        study.tell(study.ask([5]), outcomes=[2, 5.25])
    with pytest.warns(RuntimeWarning, match=r"trial 4: peak was 7.*1 more trial"):
        study.add(([5], [current], None, [current, current]) for current in (5, 7, 8))
    with pytest.warns(RuntimeWarning, match="trial 3: peak was 50"):
        study.amend(3, outcomes={"peak": 50})
    assert next(study.trials()).named_outcomes == {"width": 2, "peak": None}
    assert [trial.violations for trial in study.trials()] == [(), *[("peak",)] * 4]


@pytest.fixture
def just_broken(tmp_path):
    """A study whose last trial broke a limit, which no update has learned yet."""
    study = cmore.Study.create(tmp_path / "s.db", limited(5), batch_size=2, seed=0)
    run(study, 4)
    served = ServedStudy(study.path)
    run(served, 2)
    assert served.ask([5]).params != served.predict([5])  # a safe batch that waits stops nothing
    with pytest.warns(RuntimeWarning, match="above its max"):
        served.tell(served.ask([5]), outcomes=[3, 5.5])
    return served


def test_a_server_does_not_explore_until_a_violation_is_learned(just_broken):
    run(just_broken, 1)
    assert just_broken.ask([5]).params == just_broken.predict([5])
    just_broken.update()
    assert just_broken.ask([5]).params != just_broken.predict([5])


def test_an_ask_waits_for_the_update_that_learns_a_violation(just_broken):
    study = cmore.Study(just_broken.path)
    asking = threading.Thread(target=study.ask, args=([5],))
    with claim(study.path):  # as by another process, which dies before it has made the update
        asking.start()
        asking.join(0.2)
        assert asking.is_alive()
    asking.join()
    assert study.status()["updates"] == 3


def test_a_limit_that_is_added_or_tightened_holds_from_the_next_ask(tmp_path):
    """The peak is the current, which the target draws to 6."""
    free = problem(outcomes={"width": WIDTH, "peak": {}})
    study = cmore.Study.create(tmp_path / "s.db", free, seed=0)
    run(study, 12)
    assert study.predict([5]) == pytest.approx(6, abs=0.3)
    worker = cmore.Study(study.path)
    for old, high in [("none", 5), (5, 3)]:
        said = study.configure(limited(high))
        assert said == [f"peak: max {old} -> {high}"]
        draws = [worker.predict([5]), *(worker.ask([5]).params for _ in range(5))]
        assert high - 1.5 < np.max(draws) <= high
    study.export_policy(tmp_path / "policy.py")
    exported = runpy.run_path(str(tmp_path / "policy.py"))["predict"]({"wanted": 5})
    assert exported["current"] == pytest.approx(study.predict([5])[0])
    study.configure(free)
    assert worker.predict([5]) == pytest.approx(6, abs=0.3)


def test_an_optimizer_of_ones_own_gets_the_problems_limits_unless_it_has_learned(tmp_path):
    optimizer = cmore.GlobalCMORE([2], 3, 1, bounds=[0, 10], seed=0)
    study = cmore.Study.create(tmp_path / "a.db", optimizer, problem=limited(5))
    assert study.ask([5]).params == 2  # with limits, the first trial is the start
    optimizer.tell([5], [2], 1.0)
    with pytest.raises(ValueError, match="has been told nothing"):
        cmore.Study.create(tmp_path / "b.db", optimizer, problem=limited(5))


def test_a_start_that_breaks_a_limit_is_named_once(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", limited(1), seed=0)
    with pytest.warns(RuntimeWarning) as caught:
        run(study, 4)
    said = [str(each.message) for each in caught]
    assert sum("the start itself breaks the limit on peak" in text for text in said) == 1


@pytest.mark.filterwarnings("ignore:.*but has run from")
def test_a_reading_that_the_policy_holds_at_the_edge_is_named(tmp_path):
    context = {"kind": {"choices": ["x", "y"]}, "wanted": {}, "clock": {}}
    study = cmore.Study.create(tmp_path / "s.db", problem(context=context), batch_size=24, seed=0)
    study.add((["xy"[i % 2], 4 + i % 3, 100 + i], [i % 9], None, [i % 9] * 2) for i in range(24))
    study.predict(["x", 5, 104])
    with pytest.warns(RuntimeWarning, match="the context's clock is far outside"):
        study.predict(["x", 5, 200])
