"""Real processes that are killed, that cannot write, and that share one study."""

import json
import resource
import signal
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest
from helpers import command, reward, same_policy, shell

import cmore


def optimizer():
    return cmore.CMORE(np.zeros(3), 1, 2, batch_size=4, seed=0, window=12)


@pytest.fixture
def study(tmp_path):
    return cmore.Study.create(tmp_path / "s.db", optimizer())


def work(path, seed, rollouts, kill_after=None):
    """Drive `cmore pipe`. Returns the rewards sent and the trials acknowledged."""
    rng, sent, acknowledged = np.random.default_rng(seed), {}, []
    process = subprocess.Popen(command("pipe", path), stdin=-1, stdout=-1, bufsize=0)

    def request(**fields):
        process.stdin.write(json.dumps(fields).encode() + b"\n")
        line = process.stdout.readline()
        if not line:
            raise BrokenPipeError
        assert "error" not in json.loads(line)
        return json.loads(line)

    with process, suppress(BrokenPipeError):
        for i in range(rollouts):
            if kill_after is not None and i == 4:  # the first update has loaded SciPy
                threading.Timer(kill_after, process.kill).start()
            context = rng.uniform(-1, 1, 2)
            asked = request(op="ask", context=context.tolist())
            sent[asked["trial"]] = reward(np.array(asked["params"]), context) + rng.normal()
            request(op="tell", trial=asked["trial"], reward=sent[asked["trial"]])
            acknowledged.append(asked["trial"])
    assert process.returncode == (0 if kill_after is None else -signal.SIGKILL)
    return sent, acknowledged


def check_whole(study, rewards):
    """The study holds these rewards once each, and has learned from each exactly once."""
    trials = {trial.id: trial for trial in study.trials() if trial.status != "pending"}
    assert {key: trial.reward for key, trial in trials.items()} == rewards
    with closing(sqlite3.connect(study.path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        order = [trials[i] for (i,) in db.execute("SELECT trial FROM results ORDER BY position")]
    twin = optimizer()
    for trial in order:
        twin.tell(trial.context, trial.params, trial.reward)
    assert same_policy(study.policy, twin.policy)


@pytest.mark.parametrize("kills", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_kill_9_loses_no_acknowledged_rollout(study, kills):
    rewards = {}
    for seed, delay in enumerate(np.random.default_rng(0).uniform(0, 0.08, kills)):
        sent, acknowledged = work(study.path, seed, 10_000, delay)
        stored = {t.id: t.reward for t in cmore.Study(study.path).trials() if t.id in sent}
        assert all(stored[trial] == sent[trial] for trial in acknowledged)
        study.tell(max(sent), sent[max(sent)])  # a controller repeats what it is unsure of
        rewards |= sent
    check_whole(study, rewards)


def test_four_workers_share_a_study(study):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda seed: work(study.path, seed, 25), range(4)))
    rewards = {trial: value for sent, _ in results for trial, value in sent.items()}
    assert len(rewards) == 100
    check_whole(study, rewards)


def limited(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_failing_write_is_reported_and_can_be_repeated(study):
    study.ask([0, 0])
    done = shell("tell", study.path, "--trial", 1, "--reward", 2, preexec_fn=limited(1000))
    assert (done.returncode, done.stdout) == (4, "")
    assert done.stderr.startswith("error: could not use")
    assert study.status()["pending"] == 1
    study.tell(1, 2)
    check_whole(study, {1: 2})


def test_a_rollout_is_kept_when_only_its_update_cannot_be_written(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", cmore.CMORE([0], 1, 5000, batch_size=2, seed=0))
    first, second = (study.ask(np.random.default_rng(i).random(5000)).id for i in range(2))
    study.tell(first, 1)
    room = limited(study.path.stat().st_size)
    done = shell("tell", study.path, "--trial", second, "--reward", 2, preexec_fn=room)
    assert done.returncode == 0
    assert "update has to wait" in done.stderr
    assert study.status() == {"completed": 2, "pending": 0, "failed": 0, "updates": 0}
    assert study.policy.gain.any()
    assert study.status()["updates"] == 1
