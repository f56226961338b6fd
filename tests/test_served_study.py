"""What a server needs of a study: no call updates, and none reads more as the trials grow."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import same_policy
from study_model import taught

import cmore
from cmore.study import ConflictError
from cmore.study.served import ServedStudy

PROBLEM = cmore.Problem.from_dict(
    {
        "params": {"a": {"low": 0, "high": 1}},
        "context": {"camera": {"shape": [6, 6]}, "load": {}, "kind": {"choices": ["x", "y"]}},
    }
)


def context(i):
    return [np.full((6, 6), 100 + i % 9), i % 5, "x"]


def test_only_update_updates_and_every_change_shows_in_the_stamp(tmp_path):
    def optimizer():
        return cmore.CMORE([0], 1, 1, batch_size=2, seed=0)

    study = ServedStudy(cmore.Study.create(tmp_path / "s.db", optimizer()).path)
    stamps = [study.stamp()]
    for i in range(5):
        trial = study.ask([i])
        stamps.append(study.stamp())
        study.tell(trial, np.sin(i))
        stamps.append(study.stamp())
    study.predict([0])
    assert (study.stamp(), study.status()["updates"]) == (stamps[-1], 0)
    assert (study.update(), study.update()) == (True, False)
    assert same_policy(study.policy, taught(optimizer(), study).policy)
    stamps.append(study.stamp())
    study.amend(5, 2.0)
    assert len({*stamps, study.stamp()}) == 13
    assert (study.revision(), study.update_failure()) == (1, None)


def test_trials_come_a_page_at_a_time_without_their_frames(tmp_path):
    study = ServedStudy(cmore.Study.create(tmp_path / "s.db", PROBLEM, method="local").path)
    for i in range(7):
        study.ask(context(i))
    study.tell(2, 1.0)
    study.amend(6, drop=True)
    assert [t.id for t in study.page(limit=3)] == [7, 6, 5]
    assert [t.id for t in study.page(before=5, limit=10**30)] == [4, 3, 2, 1]
    assert [t.id for t in study.page(before=7, limit=4, pending=True)] == [5, 4, 3, 1]
    assert study.page()[0].named_context == {"load": 1, "kind": "x"}
    assert study.trial(7).named_context["camera"].mean() == 106
    with pytest.raises(ConflictError, match="no trial 8"):
        study.trial(8)


def test_no_call_runs_more_of_sqlite_as_the_trials_grow(tmp_path, monkeypatch):
    steps, connect = [], sqlite3.connect

    def counted(*arguments, **options):
        db = connect(*arguments, **options)
        db.set_progress_handler(lambda: steps.append(1), 1)
        return db

    def work(n):
        path = cmore.Study.create(tmp_path / f"{n}.db", PROBLEM, method="local", batch_size=2).path
        study = ServedStudy(path)
        study.ask(context(0), request_id="first")
        study.add((context(i), [i / n], np.sin(i)) for i in range(n))
        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", counted)
            steps.clear()
            study.tell(study.ask(context(1), request_id="second"), 1.0)
            study.ask(context(0), request_id="first")
            study.predict(context(1))
            study.page(limit=5), study.page(pending=True), study.trial(9), study.stamp()
        return len(steps)

    assert work(600) < 1.02 * work(150)


def test_a_kept_connection_holds_no_lock_and_sees_every_change(tmp_path):
    path = cmore.Study.create(tmp_path / "s.db", PROBLEM, method="local").path
    served, other = ServedStudy(path), cmore.Study(path)
    with ThreadPoolExecutor(1, initializer=served.keep_connections) as pool:

        def call(function, *arguments):
            return pool.submit(function, *arguments).result()

        for i in range(3):
            other.tell(call(served.ask, context(i)), float(i))
            with pytest.raises(ConflictError):
                call(served.tell, i + 1, 9.0)
            assert call(served.trial, i + 1).reward == i
        other.amend(2, 5.0)
        assert [each.old_reward for each in call(served.amendments_of, 2)] == [1]
        cmore.Study.create(tmp_path / "new.db", PROBLEM, method="local").path.replace(path)
        assert call(served.ask, context(0)).id == 1
