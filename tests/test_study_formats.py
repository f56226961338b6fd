"""Studies that each release wrote open whole, also read-only, and go on in today's format."""

import json
import os
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from helpers import FIXTURES, same_policy
from study_fixtures import FOLDER, MAKERS, UNIT, contents, frame, probe, unpacked
from study_model import taught

import cmore
from cmore._storage import VERSIONS
from cmore.study import ConflictError
from cmore.study.served import ServedStudy
from cmore.study.store import database

pytestmark = pytest.mark.filterwarnings("ignore:a reward is NaN")


@pytest.fixture
def old(tmp_path):
    """Made by the first release, in mid-batch and with a pending trial."""
    return cmore.Study(shutil.copy(FIXTURES / "study-v1.db", tmp_path / "s.db"))


def version(study):
    with closing(sqlite3.connect(study.path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def schema(path):
    with closing(sqlite3.connect(path)) as db:
        entries = db.execute("SELECT type, name FROM sqlite_schema").fetchall()
        return {
            name: db.execute(f"PRAGMA {kind}_xinfo({name})").fetchall() for kind, name in entries
        }


def check_contents(study, name):
    found, expected = contents(study), json.loads((FOLDER / f"{name}.json").read_text())
    np.testing.assert_allclose(found.pop("predict"), expected.pop("predict"), rtol=1e-6)
    assert found == expected


@pytest.mark.parametrize("name", MAKERS)
def test_a_study_reads_as_its_release_read_it_before_and_after_its_migration(
    name, tmp_path, monkeypatch
):
    study = unpacked(name, tmp_path / "s.db")
    with monkeypatch.context() as patch:
        patch.setattr(database, "uri", lambda path: f"{path.as_uri()}?mode=ro")  # also for root
        check_contents(study, name)
        pending = [trial.id for trial in ServedStudy(study.path).page(pending=True)]
        assert pending == [t.id for t in study.trials() if t.status == "pending"][::-1]
        assert len(study.optimizer().history) == study.status()["updates"]
        with pytest.raises(OSError, match="readonly"):
            study.ask(probe(study))
    with database.transaction(study.path, write=True):
        pass
    assert version(study) == VERSIONS["study"]
    check_contents(cmore.Study(study.path), name)
    assert [trial.id for trial in ServedStudy(study.path).page(pending=True)] == pending
    new = cmore.Study.create(tmp_path / "new.db", cmore.CMORE([0], 1, 1))
    assert schema(study.path) == schema(new.path)


def test_todays_version_has_a_fixture():
    assert any(name.startswith(f"v{VERSIONS['study']}-") for name in MAKERS)


@pytest.mark.parametrize("name", ["v1-frames", "v2-upgraded"])
def test_a_study_that_began_in_version_1_goes_on_scaling_16_bit_frames(name, tmp_path):
    study = unpacked(name, tmp_path / "s.db")
    study.amend(1, -0.3)
    np.testing.assert_array_equal(study.ask(probe(study)).context.ravel()[:36], frame(99).ravel())


@pytest.mark.filterwarnings("ignore:these rollouts vary", "ignore:past rewards")
def test_variables_that_version_2_took_out_or_renamed_keep_their_values(tmp_path):
    study = unpacked("v2-revised", tmp_path / "s.db")
    before = list(study.trials())

    def problem(params, **context):
        context |= {"camera": {"shape": [6, 6]}}
        return cmore.Problem.from_dict({"params": dict.fromkeys(params, UNIT), "context": context})

    study.configure(problem(["gap"]))
    past = {"rate": "speed", "hall": "room", "hall.b": "a"}
    study.configure(problem(["rate", "tilt"], load={}, hall={"choices": [2, "b"]}), past=past)
    for old, new in zip(before, study.trials(), strict=True):
        np.testing.assert_array_equal(new.params, old.params[1:])
        assert new.named_context["load"] == old.named_context["load"]
        assert new.named_context["hall"] == {"a": "b", 2: 2, None: None}[old.named_context["room"]]


def test_a_trial_that_version_2_dropped_has_not_failed(tmp_path):
    study = unpacked("v2-revised", tmp_path / "s.db")
    query = "SELECT trial FROM results WHERE failed ORDER BY trial"
    for write in (False, True):  # the first reads the old tables, and the second migrates them
        with database.transaction(study.path, write=write) as db:
            assert db.execute(query).fetchall() == [(5,), (7,)]  # and trial 8 was dropped


def test_the_start_of_version_2_keeps_its_demonstrations_and_their_stand_ins(tmp_path):
    study = unpacked("v2-demonstrated", tmp_path / "s.db")
    assert study.problem.sensors[0].typical > 8
    study.configure(batch_size=100)  # so that the policy is the start
    assert study.predict([None]) == pytest.approx(0.7, abs=0.01)


def test_an_old_study_is_read_without_a_write_and_migrated_by_the_first(old):
    data, trials = old.path.read_bytes(), [(t.status, list(t.params)) for t in old.trials()]
    best, counts = old.predict([0.5, -0.5]), old.status()
    assert (len(old.optimizer().history), old.amendments()) == (1, [])
    with pytest.raises(ConflictError):
        old.tell(99, 0.0)
    assert old.path.read_bytes() == data
    old.ask([0, 0])
    assert version(old) == VERSIONS["study"]
    assert [(t.status, list(t.params)) for t in old.trials()][:-1] == trials
    assert (list(old.predict([0.5, -0.5])), old.status()) == (list(best), counts | {"pending": 2})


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
        "configure": lambda: old.configure(batch_size=7),
    }[call]
    old.optimizer()  # so that no child has to load it
    before, step = dump(old.path), 0
    while (code := killed_at(step, change)) == -signal.SIGKILL:
        assert dump(old.path) == before
        step += 11
    assert (code, version(old)) == (0, VERSIONS["study"])
    assert step > 30
