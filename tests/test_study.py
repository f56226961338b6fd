import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from helpers import reward, same_policy, sample

import cmore
from cmore.study import ConflictError


def optimizer(shape=2):
    return cmore.CMORE(np.zeros(3), 1, shape, batch_size=10, seed=0)


@pytest.fixture
def study(tmp_path):
    return cmore.Study.create(tmp_path / "s.db", optimizer())


def logged(n):
    rng = np.random.default_rng(0)
    contexts, params = sample(n, rng), rng.normal(size=(n, 3))
    return list(zip(contexts, params, reward(params, contexts), strict=True))


def test_learns_exactly_as_its_optimizer_in_the_order_told(study):
    twin = optimizer()
    trials = [study.ask(context) for context in sample(25, np.random.default_rng(0))]
    for trial in reversed(trials[2:]):
        study.tell(trial.id, reward(trial.params, trial.context))
        twin.tell(trial.context, trial.params, reward(trial.params, trial.context))
    assert study.status() == {"completed": 23, "pending": 2, "failed": 0, "updates": 2}
    assert same_policy(cmore.Study(study.path).policy, twin.policy)
    assert study.optimizer().rollouts == 23


def test_a_batch_can_be_learned_in_the_order_asked(study):
    twin, trials = optimizer(), [study.ask([i % 3, i % 4]) for i in range(10)]
    for i in np.random.default_rng(0).permutation(10):
        study.tell(trials[i], reward(trials[i].params, trials[i].context), in_order=True)
    for trial in trials:
        twin.tell(trial.context, trial.params, reward(trial.params, trial.context))
    assert same_policy(study.policy, twin.policy)


def test_repeating_a_tell_is_harmless_and_a_conflict_is_refused(study):
    first, second = study.ask([0, 0]).id, study.ask([0, 0]).id
    for _ in range(2):
        study.tell(first, -0.42)
        study.tell(second, np.nan)
    for trial, value in [(first, 1.0), (first, np.nan), (second, 0.0), (3, 0.0), (10**30, 0.0)]:
        with pytest.raises(ConflictError, match=f"trial {trial}"):
            study.tell(trial, value)
    assert [(t.status, t.reward) for t in study.trials()] == [
        ("completed", -0.42),
        ("failed", None),
    ]


@pytest.mark.filterwarnings("ignore:.*no id or time")
def test_adding_a_log_again_adds_only_what_is_new(study):
    log = logged(12)
    assert study.add([*log[:8], log[0]]) == 9  # a true repeat within one log counts
    assert study.add([*log[:8], log[0]]) == 0
    assert study.add(log[::-1]) == 4
    assert study.status()["completed"] == 13


def test_adding_is_all_or_nothing(study):
    before = study.path.read_bytes()
    with pytest.raises(ValueError, match=r"params: expected shape \(3,\)"):
        study.add([*logged(12), ([0, 0], [1, 2], 0.0)])
    with pytest.raises(ValueError, match=r"context: expected shape \(2,\), got shape \(3,\)"):
        study.ask([1, 2, 3])
    assert study.path.read_bytes() == before


def test_creating_never_overwrites(study):
    before = study.path.read_bytes()
    with pytest.raises(FileExistsError):
        cmore.Study.create(study.path, optimizer())
    assert study.path.read_bytes() == before
    assert list(study.path.parent.iterdir()) == [study.path]


def test_missing_foreign_damaged_and_newer_files_are_refused(study, tmp_path):
    other, data = tmp_path / "other.db", study.path.read_bytes()
    with pytest.raises(FileNotFoundError):
        cmore.Study(other)
    assert not other.exists()
    for content, message in [(b"", "not a"), (b"text" * 99, "not a"), (data[:5000], "damaged")]:
        other.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            cmore.Study(other)
    with closing(sqlite3.connect(study.path)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        cmore.Study(study.path)


@pytest.mark.parametrize(("first", "then"), [(255, 1), (1, 255)])
def test_a_context_on_another_scale_gets_a_warning(tmp_path, first, then):
    study = cmore.Study.create(tmp_path / "s.db", optimizer((8, 8)))
    frames = np.random.default_rng(0).random((3, 8, 8))
    study.ask(first * frames[0])
    study.ask(first * frames[1] / 2)
    for use in (study.predict, study.ask):
        with pytest.warns(RuntimeWarning, match="same scale"):
            use(then * frames[2])


def test_other_optimizers_and_callable_features_work_too(tmp_path):
    more = cmore.Study.create(tmp_path / "a.db", cmore.MORE([0], 1, batch_size=2, seed=0))
    creps = cmore.CREPS([0], 1, 1, batch_size=5, seed=0, features=np.tanh)
    cmore.Study.create(tmp_path / "b.db", creps)
    for study, context in [(more, []), (cmore.Study(tmp_path / "b.db", features=np.tanh), 0.5)]:
        for _ in range(30):
            trial = study.ask(context)
            study.tell(trial.id, trial.params[0])
        assert study.predict(context)[0] > 0


def test_a_trial_has_the_times_of_its_ask_and_of_its_first_tell(study):
    def now():
        return datetime.now(UTC).isoformat(timespec="milliseconds")

    before, trial, between = now(), study.ask([0, 0]), now()
    assert next(study.trials()).told_at is None
    study.tell(trial, 1.0)
    after = now()
    study.tell(trial, 1.0)
    study.amend(trial, 2.0)
    stored = next(study.trials())
    assert before <= stored.asked_at == trial.asked_at <= between <= stored.told_at <= after


def test_a_repeated_request_gets_the_same_trial(study):
    first = study.ask([0, 0.5], request_id="a")
    study.tell(first, 1.0, params=[1, 2, 3])
    again = cmore.Study(study.path).ask([0, 0.5], request_id="a")
    assert (again.id, list(again.params)) == (first.id, list(first.params))
    with pytest.raises(ConflictError, match="trial 1, which has another context"):
        study.ask([0, 0.25], request_id="a")
    for bad in ("", 7, "x" * 201, "\ud800"):
        with pytest.raises(ValueError, match="request_id"):
            study.ask([0, 0], request_id=bad)
    assert study.ask([0, 0.5], request_id="b").id == 2


def test_an_optimizer_of_dict_observations_keeps_them_through_a_configure(tmp_path):
    made = cmore.GlobalCMORE([0], 1, {"camera": (16, 16), "load": (1,)}, seed=0)
    study = cmore.Study.create(tmp_path / "s.db", made)
    study.configure(bounds=[-1, 1])
    assert list(study.ask({"load": [7], "camera": np.zeros((16, 16))}).context) == [0] * 256 + [7]
    assert study.policy.encoder.shape == (16, 16)
