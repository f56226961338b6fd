"""Amend and configure, and studies of format 1. The oracle is a new study of the right data."""

import json
import math
import os
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from helpers import FIXTURES, reward, same_policy, sample

import cmore
from cmore.study import ConflictError
from cmore.study.store import database

pytestmark = pytest.mark.filterwarnings("ignore:a reward is NaN")

TABLES = {
    "params": {"a": {"low": 0.1, "high": 9}, "b": {"low": -3, "high": 3}},
    "context": {"load": {}, "kind": {"choices": ["x", "y"]}},
    "outcomes": {"width": {}},
}
PROBE = {"load": 0.3, "kind": "y"}


def problem(**changes):
    return cmore.Problem.from_dict(TABLES | changes)


def optimizer(**options):
    return cmore.CMORE(np.zeros(3), 1, 2, **{"batch_size": 4, "seed": 0, "window": 12} | options)


@pytest.fixture
def study(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", optimizer())
    for context in sample(14, np.random.default_rng(0)):
        trial = study.ask(context)
        study.tell(trial, reward(trial.params, context))
    return study


@pytest.fixture
def named(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", problem(), method="local", batch_size=4, seed=0)
    for i in range(9):
        trial = study.ask({"load": math.sin(i), "kind": "xy"[i % 2]})
        study.tell(trial, -((trial.named["a"] - 2) ** 2), [i], {"b": 0.5} if i == 1 else None)
    return study


@pytest.fixture
def old(tmp_path):
    """Made by the first release, in mid-batch and with a pending trial."""
    return cmore.Study(shutil.copy(FIXTURES / "study-v1.db", tmp_path / "s.db"))


def taught(twin, study):
    with closing(sqlite3.connect(study.path)) as db:
        order = [i for (i,) in db.execute("SELECT trial FROM results ORDER BY position")]
    trials = {trial.id: trial for trial in study.trials()}
    for trial in (trials[i] for i in order if trials[i].status != "dropped"):
        twin.tell(trial.context, trial.params, np.nan if trial.reward is None else trial.reward)
    return twin


def version(study):
    with closing(sqlite3.connect(study.path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("trial", [2, 14])
def test_an_amended_study_is_what_the_corrected_data_teach(study, trial):
    first = list(study.trials())[trial - 1].reward
    for change, status, counts in [
        ({"reward": -50.0}, "completed", (14, 0)),
        ({"failed": True}, "failed", (13, 1)),
        ({"drop": True}, "dropped", (13, 0)),
        ({"reward": first}, "completed", (14, 0)),
    ]:
        study.amend(trial, **change)
        assert study.amend(trial, **change) is None
        now, twin = list(study.trials())[trial - 1], taught(optimizer(), study)
        assert (now.status, now.reward) == (status, change.get("reward"))
        assert same_policy(study.policy, twin.policy)
        assert study.optimizer().history == twin.history
        assert (study.status()["completed"], study.status()["failed"]) == counts
    assert [each.old_reward for each in study.amendments()] == [first, -50, None, None]


def test_an_old_log_or_a_repeated_tell_does_not_undo_an_amendment(study):
    log = [(t.context, t.params, t.reward) for t in study.trials()]
    study.amend(1, 5.0)
    study.amend(2, drop=True)
    assert study.add(log) == 0
    study.tell(1, log[0][2])
    assert [t.reward for t in study.trials()][:2] == [5.0, None]
    pending = study.ask([0, 0])
    with pytest.raises(ConflictError, match="tell it"):
        study.amend(pending, 1.0)
    study.amend(pending, drop=True)
    with pytest.raises(ConflictError, match="dropped"):
        study.tell(pending, 1.0)
    assert study.status() == {"completed": 13, "pending": 0, "failed": 0, "updates": 3}


def test_configuring_keeps_the_other_options_and_reaches_open_studies(study):
    worker, shown = cmore.Study(study.path), []
    worker.predict([0, 0])
    study.configure(bounds={"p1": (-0.1, 0.1)}, batch_size=6, progress=lambda *p: shown.append(p))
    bounds = [[-np.inf, np.inf], [-0.1, 0.1], [-np.inf, np.inf]]
    assert same_policy(worker.policy, taught(optimizer(batch_size=6, bounds=bounds), study).policy)
    assert all(abs(worker.ask([0, 0]).params[1]) <= 0.1 for _ in range(5))
    assert shown == [(6, 14), (12, 14), (14, 14)]


def test_what_happens_during_a_relearning_is_not_lost(study):
    other, errands = cmore.Study(study.path), []

    def work():
        for _ in range(3):
            other.tell(other.ask([0.5, 0.5]), -1.0)

    errands += [work, lambda: other.amend(3, 9.0), work]
    study.configure(batch_size=5, progress=lambda *_: errands and errands.pop()())
    assert (study.status()["completed"], list(study.trials())[2].reward) == (20, 9.0)
    assert same_policy(study.policy, taught(optimizer(batch_size=5), study).policy)


def test_a_new_problem_learns_the_old_trials_by_name(named, tmp_path):
    pending, before = named.ask(PROBE), list(named.trials())
    new = problem(
        params={
            "speed": {"low": 1, "high": 5},
            "b": {"low": -1, "high": 1},
            "gain": {"low": 0.1, "high": 9, "log": True},
        },
        context={"kind": {"choices": ["z", "y", "x"]}, "load": {}, "damp": {}},
        outcomes={"depth": {}, "width": {}},
    )
    data = named.path.read_bytes()
    with pytest.raises(ValueError, match=r"no value for speed, gain, damp.*--past speed=VALUE"):
        named.configure(new)
    assert named.path.read_bytes() == data
    named.configure(new, method="global", past={"speed": 3, "gain": "a", "damp": None})
    fresh = cmore.Study.create(tmp_path / "f.db", new, seed=0)
    fresh.add(
        (t.named_context | {"damp": None}, [3, t.named["b"], t.named["a"]], t.reward, [None, i])
        for i, t in enumerate(before[:9])
    )
    assert named.optimizer().history == fresh.optimizer().history
    probe = PROBE | {"damp": None}
    np.testing.assert_array_equal(named.predict(probe), fresh.predict(probe))
    named.tell(pending, 1.0, {"width": 7}, {"b": 0.25})
    after = list(named.trials())
    assert after[9].named == {"speed": 3, "b": 0.25, "gain": pending.named["a"]}
    np.testing.assert_array_equal([t.outcomes for t in after[8:]], [[np.nan, 8], [np.nan, 7]])


def test_a_variable_that_is_taken_out_comes_back_with_its_values(named):
    policy, before = named.policy, [t.named_context for t in named.trials()]
    named.configure(problem(context={"kind": TABLES["context"]["kind"]}))
    assert next(named.trials()).named_context == {"kind": "x"}
    named.configure(problem())
    assert [t.named_context for t in named.trials()] == before
    assert same_policy(named.policy, policy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"context": {"load": {}, "kind": {"choices": ["x", "z"]}}}, "trial 2.*got 'y'.*--drop"),
        ({"context": {"frame": {"shape": [8, 8]}}}, "past trials have no frame"),
        ({"params": {"b": {"low": 1, "high": 2, "log": True}}}, r"trial \d+: b: .*above 0"),
    ],
)
def test_a_change_that_cannot_be_made_says_why(named, change, message):
    data = named.path.read_bytes()
    with pytest.raises(ValueError, match=message):
        named.configure(problem(**change))
    assert named.path.read_bytes() == data


def test_the_shell_amends_and_configures(cli, named):
    was = next(named.trials()).reward
    made = json.loads(cli("amend", "s.db", "--trial", 1, "--reward", -0.24).out)
    assert (made["old_reward"], made["reward"]) == (was, -0.24)
    assert json.loads(cli("amend", "s.db", "--list").out) == made
    cli("amend", "s.db", "--trial", 1, "--drop", "--failed", code=2)
    cli("amend", "s.db", "--trial", 99, "--drop", code=3)
    cli("configure", "s.db", code=2)
    assert "9 trials" in cli("configure", "s.db", "--bounds=a=6:7", "--batch-size", 3).err
    assert 6 <= named.ask(PROBE).named["a"] <= 7
    assert named.status()["updates"] == 3


def test_an_old_study_is_read_without_a_write_and_migrated_by_the_first(old, tmp_path):
    data, trials = old.path.read_bytes(), [(t.status, list(t.params)) for t in old.trials()]
    best, counts = old.predict([0.5, -0.5]), old.status()
    assert (len(old.optimizer().history), old.amendments()) == (1, [])
    with pytest.raises(ConflictError):
        old.tell(99, 0.0)
    assert old.path.read_bytes() == data
    old.ask([0, 0])
    assert version(old) == 3
    assert [(t.status, list(t.params)) for t in old.trials()][:-1] == trials
    assert (list(old.predict([0.5, -0.5])), old.status()) == (list(best), counts | {"pending": 2})

    def columns(path):
        with closing(sqlite3.connect(path)) as db:
            tables = [name for (name,) in db.execute("SELECT name FROM sqlite_schema")]
            return {name: db.execute(f"PRAGMA table_info({name})").fetchall() for name in tables}

    assert columns(old.path) == columns(cmore.Study.create(tmp_path / "n.db", optimizer()).path)


def test_a_read_only_old_study_can_be_read(old, monkeypatch):
    expected = list(old.predict([0.5, -0.5]))
    monkeypatch.setattr(database, "uri", lambda path: f"{path.as_uri()}?mode=ro")  # also for root
    assert list(cmore.Study(old.path).predict([0.5, -0.5])) == expected
    assert len(list(old.trials())) == 13
    with pytest.raises(OSError, match="readonly"):
        old.ask([0, 0])


def test_an_old_study_gets_its_start_back_and_moves_on(old):
    first = {"mean": np.zeros(3), "sigma": 1, "context_shape": 2, "seed": 0, "batch_size": 10}
    old.amend(1, -3.0)
    assert same_policy(old.policy, taught(cmore.CMORE(**first), old).policy)
    old.configure(method="global")
    del first["batch_size"]
    twin = taught(cmore.GlobalCMORE(**first), old)
    np.testing.assert_array_equal(old.predict([0.5, -0.5]), twin.predict([0.5, -0.5]))


def test_an_old_study_whose_start_is_lost_says_what_it_starts_from(old):
    with closing(sqlite3.connect(old.path)) as db, db:  # its draws now look imported
        (text,) = db.execute("SELECT json FROM settings").fetchone()
        db.execute("UPDATE settings SET json = ?", (json.dumps(json.loads(text) | {"seed": 1}),))
    with pytest.warns(UserWarning, match="imitation of its first"):
        old.amend(1, -3.0)
    assert old.status()["updates"] == 1


def test_numbered_values_take_a_problem_files_names_in_order(study):
    free = {"low": -5, "high": 5}
    first = next(study.trials())
    with pytest.warns(UserWarning, match="p0 is a, .* c1 is v"):
        study.configure(problem(params=dict.fromkeys("abc", free), context={"u": {}, "v": {}}))
    assert next(study.trials()).named == dict(zip("abc", first.params, strict=True))
    assert next(study.trials()).named_context == dict(zip("uv", first.context, strict=True))


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return list(db.iterdump()), db.execute("PRAGMA user_version").fetchone()


def killed_at(step, change):
    """Run `change` in a process that dies before its statement number `step` of writing."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    connect, left = sqlite3.connect, [step]

    def traced(*arguments, **options):
        db, seen = connect(*arguments, **options), []

        def count(statement):
            seen.append(statement)
            left[0] -= "BEGIN EXCLUSIVE" in seen
            if left[0] < 0:
                os.kill(os.getpid(), signal.SIGKILL)

        db.set_trace_callback(count)
        return db

    try:
        sqlite3.connect = traced
        change()
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("call", ["ask", "amend", "configure"])
def test_a_change_and_its_migration_are_all_or_nothing_under_kill_9(old, call):
    change = {
        "ask": lambda: old.ask([0, 0]),
        "amend": lambda: old.amend(1, 7.0),
        "configure": lambda: old.configure(batch_size=6),
    }[call]
    old.optimizer()  # so that no child has to load it
    before, step = dump(old.path), 0
    while (code := killed_at(step, change)) == -signal.SIGKILL:
        assert dump(old.path) == before
        step += 5
    assert (code, version(old)) == (0, 3)
    assert step > 30
