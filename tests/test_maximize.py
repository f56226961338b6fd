import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from helpers import cost, reward, same_policy, sample

import cmore
from cmore.problem.outcomes import OutcomeGoals
from cmore.run.attempts import Attempt
from cmore.run.executors import RemoteCall

run = partial(cmore.maximize, mean=np.zeros(3), sigma=1, budget=110, batch_size=20, seed=0)


def flaky(params, context):
    if context[0] > 0.8:
        raise RuntimeError("the gripper jammed")
    return reward(params, context)


def dies_once(marker, params, context):
    if context[0] > 0.9:
        try:
            marker.touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)
        except FileExistsError:
            pass
    return reward(params, context)


def test_learns_within_its_budget_and_shows_progress(capsys):
    result = run(reward, sample, budget=310, progress=True)
    assert cost(result) < 1e-4
    assert (result.optimizer.rollouts, len(result.history)) == (310, 15)
    assert "100%" in capsys.readouterr().err


def test_scalar_contexts_and_a_sampler_with_its_own_generator():
    rng = np.random.default_rng(0)
    result = cmore.maximize(
        lambda p, c: -((p - 2 * c) ** 2), rng.random, [0], 1, budget=300, seed=0
    )
    assert result.predict(0.5) == pytest.approx(1, abs=1e-2)


def test_a_callback_can_stop_the_run_and_it_can_be_continued():
    first = run(reward, sample, callbacks=[lambda result: len(result.history) == 2])
    assert first.optimizer.rollouts == 40
    continued = cmore.maximize(reward, sample, optimizer=first.optimizer, budget=110)
    assert same_policy(continued.policy, run(reward, sample).policy)


@pytest.mark.filterwarnings("ignore:a re?.* (raised|is NaN)", "ignore:a rollout raised")
@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, partial(ProcessPoolExecutor, mp_context=get_context("spawn"))]
)
def test_an_executor_gives_the_serial_result_failures_included(pool):
    serial = run(flaky, sample)
    with pool(2) as executor:
        parallel = run(flaky, sample, executor=executor)
    assert serial.optimizer.failed > 0
    assert parallel.history == serial.history
    assert same_policy(parallel.policy, serial.policy)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor(pure=False)
        result = run(partial(dies_once, tmp_path / "died"), sample, executor=executor)
    assert (tmp_path / "died").exists()
    assert same_policy(result.policy, run(reward, sample).policy)


@pytest.fixture(params=["optimizer", "study"])
def learner(request, tmp_path):
    """Makes the argument with which `maximize` goes on from a new optimiser or study."""
    paths = (tmp_path / f"{i}.db" for i in itertools.count())

    def make(kind=cmore.CMORE):
        opt = kind(np.zeros(3), 1, 2, batch_size=20, seed=0, bounds=(-1.5, 1.5))
        if request.param == "study":
            return {"study": cmore.Study.create(next(paths), opt)}
        return {"optimizer": opt}

    return make


def numbered(n):
    return np.column_stack([np.arange(n), np.zeros(n)])


def crashes_at_five(params, context):
    if context[0] == 5:
        os._exit(1)
    return 1.0


@pytest.mark.parametrize(
    ("rollout", "cause", "ran"),
    [(crashes_at_five, "BrokenProcessPool", 5), (lambda p, c: 1, "ickl", 0)],
)
def test_an_executors_fault_ends_the_run_and_invents_no_rollout(learner, rollout, cause, ran):
    given = learner()
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(RuntimeError, match=f"executor could not run a rollout: .*{cause}") as caught,
    ):
        cmore.maximize(rollout, numbered, budget=20, executor=pool, **given)
    kept = caught.value.result.optimizer
    assert (kept.rollouts, kept.failed) == (ran, 0)
    calls = []
    cmore.maximize(lambda p, c: calls.append(1) or reward(p, c), numbered, budget=2e1, **given)
    assert len(calls) == 20 - ran


def test_an_error_that_cannot_be_pickled_is_still_the_rollouts_own():
    def jam(params, context):
        raise OSError("jammed", threading.Lock())

    error = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(RemoteCall()))(jam, None, None)))[1]
    assert "OSError('jammed'" in str(error)
    assert "in jam" in error.__notes__[0]


def test_a_worker_needs_no_cmore():
    code = "import pickle, sys; sys.modules['cmore'] = None; print(pickle.load(sys.stdin.buffer)())"
    job = pickle.dumps(partial(RemoteCall(), max, 2, 3))
    assert subprocess.check_output([sys.executable, "-c", code], input=job).strip() == b"(3, None)"


def test_ctrl_c_keeps_those_that_finished_behind_a_slow_one(learner):
    given, release = learner(), threading.Event()

    def rollout(params, context):
        if context[0] == 0:
            release.wait(60)
        if context[0] == 19:  # one worker ran 1 to 18, so their futures are done
            raise KeyboardInterrupt
        return context[0]

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            cmore.maximize(rollout, numbered, budget=20, executor=pool, **given)
        release.set()
    assert caught.value.result.optimizer._waiting.rewards.tolist() == list(range(1, 19))


def test_ctrl_c_in_an_update_keeps_its_batch(monkeypatch):
    def interrupted(*arguments):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(cmore.CMORE, "_update", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(reward, sample)
    assert caught.value.result.optimizer.rollouts == 20


class Backwards(Executor):
    """Runs each batch of 20 from its last rollout to its first."""

    def __init__(self):
        self.jobs = []

    def submit(self, *job):
        self.jobs.append((future := Future(), partial(*job)))
        if len(self.jobs) == 20:
            jobs, self.jobs = self.jobs[::-1], []
            threading.Thread(target=lambda: [f.set_result(call()) for f, call in jobs]).start()
        return future


@pytest.mark.parametrize("kind", [cmore.CMORE, cmore.GlobalCMORE])
def test_the_order_of_finishing_makes_no_difference(learner, kind):
    def measured(params, context):
        return reward(params, context), [params[0], None] if context[0] > 0 else None

    serial = cmore.maximize(measured, sample, budget=40, **learner(kind))
    parallel = cmore.maximize(measured, sample, budget=40, executor=Backwards(), **learner(kind))
    assert parallel.history == serial.history
    np.testing.assert_array_equal(parallel.predict([0.5, 1]), serial.predict([0.5, 1]))


def test_outcomes_are_told_and_a_mistake_in_them_costs_no_reward(learner):
    def measured(params, context):
        return 1.0, [context[0], 7] if context[0] < 2 else [1, 2, 3]

    with pytest.raises(ValueError, match="outcomes: expected") as caught:
        cmore.maximize(measured, numbered, budget=9, **learner())
    told = caught.value.result.optimizer._waiting.outcomes
    np.testing.assert_array_equal(told, [[0, 7], [1, 7], [np.nan, np.nan]])


@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda c: pd.DataFrame(c).to_dict("records")])
def test_a_problem_is_run_by_its_names_and_to_its_goal(tmp_path, form):
    tables = {
        "goal": "minimize",
        "params": {"pressure": {"low": 0.1, "high": 100, "log": True}, "gap": {"value": 0.4}},
        "context": {"load": {}, "material": {"choices": ["pla", "abs"]}},
        "outcomes": {"width": {}},
    }
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, method="local", batch_size=20, seed=0)

    def jobs(n, rng):
        return form({"material": rng.choice(["pla", "abs"], n), "load": rng.random(n)})

    def waste(params, context):
        right = {"pla": 2, "abs": 8}[context["material"]]
        return np.log(params["pressure"] / right) ** 2, {"width": params["gap"]}

    result = cmore.maximize(waste, jobs, study=study, budget=80)
    assert result.predict({"load": 0.5, "material": "abs"}) == pytest.approx([8, 0.4], rel=0.05)
    assert {trial.outcomes[0] for trial in study.trials()} == {0.4}


@pytest.mark.filterwarnings("ignore:a reward is NaN", "ignore:a rollout raised")
@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (lambda p, c: 1 / 0, "ZeroDivisionError"),
        (lambda p, c: np.nan, "NaN"),
        (lambda p, c: None, "got None"),
        (lambda p, c: p, "one number"),
    ],
)
def test_a_run_in_which_all_fail_stops_with_the_first_error(broken, message):
    with pytest.raises(RuntimeError, match=f"20 rollouts in a row failed.*{message}"):
        run(broken, sample)


def test_ctrl_c_keeps_the_finished_rollouts():
    calls = []

    def interrupted(params, context):
        if len(calls) == 27:
            raise KeyboardInterrupt
        calls.append(1)
        return reward(params, context)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(interrupted, sample)
    assert caught.value.result.optimizer.rollouts == 27


def test_records_into_a_study_and_resumes_from_it(tmp_path):
    study = cmore.Study.create(
        tmp_path / "s.db", cmore.CMORE(np.zeros(3), 1, 2, batch_size=20, seed=0)
    )
    cmore.maximize(reward, sample, study=study, budget=50)
    with ThreadPoolExecutor(2) as executor:
        result = cmore.maximize(reward, sample, study=study, budget=160, executor=executor)
    assert study.status() == {"completed": 160, "pending": 0, "failed": 0, "updates": 8}
    assert all(trial.reward == reward(trial.params, trial.context) for trial in study.trials())
    assert same_policy(result.policy, study.policy)
    assert cost(result) < 0.01


def test_a_last_batch_of_one_scalar_context():
    result = cmore.maximize(lambda p, c: -p @ p, np.ones, [0, 0], 1, budget=5, batch_size=4)
    assert result.optimizer.rollouts == 5


@pytest.mark.parametrize("stacked", [True, False])
def test_gymnasiums_dicts_go_to_the_reward_and_to_predict(stacked):
    def observe(n, rng):
        frames, joints = np.zeros((n, 12, 16, 3), np.uint8), rng.random((n, 2))
        if stacked:
            return {"arm": {"joints": joints}, "pixels": frames}
        return [{"arm": {"joints": j}, "pixels": f} for j, f in zip(joints, frames, strict=True)]

    def reach(params, seen):
        miss = params[0] - seen["arm"]["joints"][1]
        return -(miss**2), {"miss": miss, "brightness": seen["pixels"].mean()}

    result = cmore.maximize(reach, observe, [0], 0.5, budget=32, batch_size=8, seed=0)
    seen = {
        "arm": {"joints": np.array([[0.5, 0.2], [0.5, 0.8]])},
        "pixels": np.zeros((2, 12, 16, 3)),
    }
    np.testing.assert_allclose(result.predict(seen)[:, 0], [0.2, 0.8], atol=0.2)


TWO_TARGETS = OutcomeGoals.parse([{"target": 1, "tolerance": 1}] * 2, 0)
ONE_TARGET = OutcomeGoals.parse([{"target": 1, "tolerance": 1}], 0)
ONE_LIMIT = OutcomeGoals.parse([{"max": 1}], 0)


@pytest.mark.parametrize(
    ("goals", "returned", "score", "outcomes"),
    [
        (TWO_TARGETS, {"a": 2, "b": 3}, None, {"a": 2, "b": 3}),
        (TWO_TARGETS, [2, 3], None, [2, 3]),
        (TWO_TARGETS, (2, 3), None, (2, 3)),
        (TWO_TARGETS, (None, [2, 3]), None, [2, 3]),
        (TWO_TARGETS, (5, [2, 3]), 5, [2, 3]),
        (TWO_TARGETS, -np.inf, -np.inf, None),
        (ONE_TARGET, 2, None, 2),
        (ONE_TARGET, (5, 2), 5, 2),
        (ONE_TARGET, np.inf, np.inf, None),
        (ONE_LIMIT, (5, 2), 5, 2),
    ],
)
def test_with_targets_a_rollout_may_return_outcomes_alone(goals, returned, score, outcomes):
    assert Attempt.of(returned, None, goals) == Attempt(score, outcomes)


def test_a_study_with_targets_and_a_mixture_is_tuned_locally(tmp_path):
    share = {"low": 0, "high": 1, "step": 0.05}
    tables = {
        "params": {"argon": share, "helium": share},
        "context": {"wanted": {}},
        "outcomes": {"depth": {"target": "wanted", "tolerance": 0.1}},
        "constraints": {"gas": {"sum": ["argon", "helium"], "equals": 1}},
    }
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, method="local", batch_size=20, seed=0)
    result = cmore.maximize(
        lambda params, context: {"depth": 2 + 2 * params["helium"]},
        lambda n, rng: {"wanted": rng.uniform(2.4, 3.6, n)},
        study=study,
        budget=100,
    )
    assert result.predict({"wanted": 3.4}) == pytest.approx([0.3, 0.7], abs=0.051)
    recipes = {(k / 20, (20 - k) / 20) for k in range(21)}
    assert {tuple(trial.params) for trial in study.trials()} <= recipes
    assert {(trial.status, trial.reward) for trial in study.trials()} == {("completed", None)}


def heat(params, context):
    return {"peak": 300 + params[0] / 5, "depth": params[0] / 50 + params[2]}


def test_targets_limits_steps_and_constraints_as_options():
    run = partial(
        cmore.maximize,
        heat,
        lambda n, rng: rng.uniform(3, 6, (n, 1)),
        [120, 0.5, 0.5],
        [20, 0.2, 0.2],
        bounds=[(100, 300), (0, 1), (0, 1)],
        outcomes={"depth": {"target": {"context": 0}, "tolerance": 0.2}, "peak": {"max": 340}},
        steps=[5, 0, 0],
        constraints=[{"sum": [0, 1, 1], "equals": 1}],
        budget=24,
        seed=0,
    )
    result = run()
    reachable, too_deep = result.predict([[3.5], [6]])
    assert heat(reachable, None)["depth"] == pytest.approx(3.5, abs=0.3)
    assert 120 < too_deep[0] <= 200 and too_deep[0] % 5 == 0
    assert too_deep[1:].sum() == pytest.approx(1)
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool, budget=8).history == result.history[:8]


@pytest.mark.parametrize("returned", [1.0, (1.0, {"peak": 0})])
def test_outcomes_that_a_limit_cannot_be_checked_on_end_the_run_at_once(returned):
    with pytest.raises(ValueError, match=r"expected a (tuple|sequence)") as caught:
        cmore.maximize(lambda p, c: returned, sample, np.zeros(3), 1, outcomes=[{"max": 1}])
    assert caught.value.result.optimizer.rollouts == 1
