"""A study that grows, is shared, and is given real logs and real sensors."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
import tracemalloc
import warnings
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

import numpy as np
import pytest
from helpers import command, reward, same_policy, sample

import cmore
from cmore.study.importing import spool
from cmore.study.learning import learner, sizes, updates
from cmore.study.store import blobs, database, locks, trials


def optimizer(batch_size=2, shape=2):
    return cmore.CMORE(np.zeros(3), 1, shape, batch_size=batch_size, seed=0, window=12)


@pytest.fixture
def study(tmp_path):
    return cmore.Study.create(tmp_path / "s.db", optimizer())


def logged(n):
    rng = np.random.default_rng(0)
    contexts, params = sample(n, rng), rng.normal(size=(n, 3))
    return list(zip(contexts, params, reward(params, contexts), strict=True))


def stored(study, query):
    with closing(sqlite3.connect(study.path)) as db:
        return db.execute(query).fetchone()[0]


def test_files_longer_than_a_blob_are_saved_in_parts(study, monkeypatch):
    monkeypatch.setattr(blobs, "PART_BYTES", 500)
    twin = optimizer()
    for row in logged(6):
        study.add([row])
        twin.tell(*row)
    assert stored(study, "SELECT max(length(npz)) FROM saved") == 500
    assert same_policy(study.policy, twin.policy)


@pytest.mark.filterwarnings("ignore:these rollouts vary")
def test_what_an_update_writes_does_not_grow_with_the_history(study):
    query, log = "SELECT length(npz) FROM saved WHERE name = 'checkpoint'", logged(200)
    study.add(log[:120])  # which fills every window
    size = stored(study, query)
    study.add(log)
    assert stored(study, query) < size + 200  # a record in it would be over 100 bytes
    assert [record.update for record in study.optimizer().history] == list(range(1, 101))


def test_importing_and_reading_hold_few_frames_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "PAGE_VALUES", 20_000)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 1000)
    study = cmore.Study.create(tmp_path / "s.db", optimizer(400, (100, 100)))
    frames = (np.random.default_rng(i).integers(0, 256, (100, 100), np.uint8) for i in range(300))
    tracemalloc.start()
    study.add((frame, [i, 0, 0], 1.0) for i, frame in enumerate(frames))
    assert sum(1 for _ in study.trials()) == 300
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 100 * 100 / 2


def test_ask_answers_from_the_stored_policy_while_another_updates(study, monkeypatch):
    began, finish, tell = threading.Event(), threading.Event(), learner.Learner._tell

    def slow(self, page):
        assert not began.is_set(), "the update is computed twice"
        began.set()
        finish.wait(60)
        return tell(self, page)

    monkeypatch.setattr(learner.Learner, "_tell", slow)
    start, asked = study.policy, [study.ask([0, i]) for i in range(3)]
    study.tell(asked[0], 1.0)
    worker = threading.Thread(target=cmore.Study(study.path).tell, args=(asked[1], 2.0))
    worker.start()
    try:
        assert began.wait(60)
        study.ask([0, 0])
        study.tell(asked[2], 3.0)
        assert same_policy(study.policy, start)
    finally:
        finish.set()
        worker.join()
    assert study.status()["updates"] == 1
    assert list(study.path.parent.iterdir()) == [study.path]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_update_whose_process_died_is_made_by_the_next_ask(study):
    if not (pid := os.fork()):
        learner.Learner.files = lambda self: os.kill(os.getpid(), signal.SIGKILL)
        try:
            study.add(logged(2))
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
    assert study.status() == {"completed": 2, "pending": 0, "failed": 0, "updates": 0}
    study.ask([0, 0])
    twin = optimizer()
    twin.tell(*map(np.array, zip(*logged(2), strict=True)))
    assert study.status()["updates"] == 1
    assert same_policy(study.policy, twin.policy)


def test_a_study_whose_update_does_not_fit_in_memory_answers_and_can_be_moved_on(
    study, monkeypatch
):
    def too_large(*arguments):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="cmore configure"):
        patch.setattr(updates, "_commit", too_large)
        study.add(logged(5))
        study.ask([0, 0])
    study.configure(batch_size=5)
    assert study.status() == {"completed": 5, "pending": 1, "failed": 0, "updates": 1}


def test_a_study_past_a_lowered_limit_still_works(study, monkeypatch):
    monkeypatch.setattr(sizes, "MAX_PARAMS", 2)
    cmore.Study(study.path).add(logged(2))
    assert study.status()["updates"] == 1


@pytest.mark.parametrize(
    "sizes",
    [
        *[(1001, 1, 2), (1, 1_000_001, 2), (51, 1_000_000, 2), (1, 1, 5001), (1, 1_000_000, 51)],
        *[(51, 10_000, 2, "global"), (1, 10_000, 51, "global"), (101, 1, 5000, "global")],
        (251, 1, 2, "global"),
    ],
)
def test_one_past_a_limit_is_refused(cli, sizes):
    flags = zip(("--params", "--context-shape", "--batch-size", "--method"), sizes, strict=False)
    line = [word for pair in flags for word in pair]
    assert "expected at most" in cli("init", "s.db", "--sigma", 1, *line, code=2).err


def test_waiting_for_a_lock_says_so_and_can_be_interrupted(study):
    with closing(sqlite3.connect(study.path)) as viewer:
        viewer.execute("BEGIN")
        viewer.execute("SELECT * FROM state").fetchall()
        line = command("ask", study.path, "--context=0,0")
        with subprocess.Popen(
            line,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            assert "waiting for" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
    assert study.status()["pending"] == 0


def test_a_lock_that_is_never_released_is_an_error(study, monkeypatch):
    monkeypatch.setattr(locks, "LOCK_SECONDS", 0)
    with database.transaction(study.path, write=True), pytest.raises(OSError, match="locked"):
        study.status()


def test_every_write_is_synced_and_so_is_a_new_studys_folder(tmp_path, monkeypatch):
    settings, synced, fsync = [], [], os.fsync

    class Watched(sqlite3.Connection):
        def close(self):
            if self.total_changes:
                names = ("synchronous", "fullfsync", "journal_mode")
                settings.append([self.execute(f"PRAGMA {n}").fetchone()[0] for n in names])
            super().close()

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Watched))
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.append(os.fstat(fd).st_ino), fsync(fd)))
    study = cmore.Study.create(tmp_path / "s.db", optimizer())
    assert tmp_path.stat().st_ino in synced
    study.tell(study.ask([0, 0]), 1.0)
    study.amend(1, 2.0)
    assert settings == [[3, 1, "delete"]] * 4  # 3 is EXTRA


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\lab\share\a b.db"), "file:////lab/share/a%20b.db"),
        (PureWindowsPath(r"C:\runs\s.db"), "file:///C:/runs/s.db"),
        (PurePosixPath("/runs/s?#.db"), "file:///runs/s%3F%23.db"),
    ],
)
def test_a_path_becomes_a_uri_with_no_host(path, uri):
    assert database.uri(path) == f"{uri}?mode=rw"


def test_an_ask_loads_no_scipy(tmp_path):
    problem = cmore.Problem.from_dict(
        {"params": {"a": {"low": 0, "high": 1}}, "context": {"t": {}}}
    )
    study = cmore.Study.create(tmp_path / "s.db", problem, seed=0)
    study.add(([i], [i / 9], i % 3) for i in range(9))
    code = "import cmore.cli, sys; cmore.Study(sys.argv[1]).ask(1); print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, study.path], text=True) == "False\n"


@pytest.fixture
def machine(tmp_path):
    names = ["load", "temp", "reach"]
    study = cmore.Study.create(tmp_path / "s.db", optimizer(1000, 3), context_names=names)
    readings = np.random.default_rng(0).uniform([0, 15, 200], [1, 30, 900], (30, 3))
    study.add((row, [i, 0, 0], 0.0) for i, row in enumerate(readings))
    return study


@pytest.mark.parametrize(
    ("context", "named"),
    [([22, 0.5, 400], "load is 22"), ([0.5, 72, 400], "temp is 72"), ([0.5, 22, 0.4], "reach is")],
)
def test_a_swapped_value_or_a_wrong_unit_is_named(machine, context, named):
    for use in (machine.predict, lambda c: machine.add([(c, [0, 0, 1], 0.0)]), machine.ask):
        with pytest.warns(RuntimeWarning, match=named):
            use(context)


def test_ordinary_readings_get_no_warning(machine):
    readings = np.random.default_rng(1).normal([0.5, 22, 500], [0.3, 4, 150], (200, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for row in readings:
            machine.predict(row)


def test_a_narrow_range_far_from_zero_is_checked_and_given_in_enough_digits(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", optimizer(1000, 1))
    study.add(([1550 + i / 1000], [i, 0, 0], 0.0) for i in range(30))
    with pytest.warns(RuntimeWarning, match=r"c0 is 1553, but has run from 1550.001 to 1550.028"):
        study.predict([1553])


def test_a_study_opens_where_sqlite_takes_its_options_by_keyword_only(study, monkeypatch):
    connect = sqlite3.connect  # as from Python 3.15
    monkeypatch.setattr(sqlite3, "connect", lambda path, **options: connect(path, **options))
    study.add(logged(2))
    assert study.status()["updates"] == 1
