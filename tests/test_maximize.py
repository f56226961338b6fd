import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import cost, reward, same_policy, sample

import cmore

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


def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor(pure=False)
        result = run(partial(dies_once, tmp_path / "died"), sample, executor=executor)
    assert (tmp_path / "died").exists()
    assert same_policy(result.policy, run(reward, sample).policy)


@pytest.mark.filterwarnings("ignore:a reward is NaN", "ignore:a rollout raised")
def test_a_broken_process_pool_ends_the_run_with_what_was_learned(tmp_path):
    with (
        ProcessPoolExecutor(2, get_context("spawn")) as pool,
        pytest.raises(RuntimeError) as caught,
    ):
        run(partial(dies_once, tmp_path / "died"), sample, executor=pool)
    assert caught.value.result.optimizer.failed > 0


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
