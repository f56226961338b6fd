"""One bad trial never stops a machine."""

import numpy as np
import pytest
from helpers import same_policy
from study_model import taught

import cmore
from cmore.study.learning.failures import UpdateError, suspects
from cmore.study.learning.learner import Learner


def optimizer():
    return cmore.CMORE([0], 1, 1, batch_size=4, seed=0, features=cmore.Polynomial(3))


def log(*contexts):
    return [([c], [np.sin(c)], np.cos(c)) for c in contexts]


@pytest.fixture
def study(tmp_path):
    return cmore.Study.create(tmp_path / "s.db", optimizer())


@pytest.fixture
def attempts(monkeypatch):
    """A list that grows with each time that the optimiser is loaded for an update."""
    loads, load = [], Learner.load
    monkeypatch.setattr(Learner, "load", lambda *a, **k: loads.append(1) or load(*a, **k))
    return loads


def test_a_context_whose_features_overflow_is_refused_when_it_is_asked(study):
    with pytest.raises(ValueError, match="features"):
        study.ask([3.4e38])
    assert study.status()["pending"] == 0


@pytest.mark.filterwarnings("ignore:the context's c0")
def test_a_failed_update_names_its_trial_and_is_not_repeated_by_every_call(study, attempts):
    remedy = r"trial 6 cannot be learned from \(.*1e100.*\).*amend --trial 6 --drop"
    with pytest.warns(RuntimeWarning, match=remedy):
        study.add(log(0.1, 0.2, 0.3, 0.4, 0.5, 3.4e38, 0.7, 0.8))
    twin = optimizer()
    twin.tell(*zip(*log(0.1, 0.2, 0.3, 0.4), strict=True))
    for _ in range(3):
        with pytest.warns(RuntimeWarning, match=remedy) as caught:
            study.tell(study.ask([0.5]), 1.0)
            np.testing.assert_array_equal(cmore.Study(study.path).predict([1]), twin.predict([1]))
        assert len(caught) == 3
    assert len(attempts) == 1
    with pytest.warns(RuntimeWarning, match=remedy):
        study.tell(study.ask([0.5]), 1.0)
    assert len(attempts) == 2  # the backlog has doubled
    study.amend(6, drop=True)
    assert study.status()["updates"] == 2
    assert same_policy(study.policy, taught(optimizer(), study).policy)


def test_a_relearning_that_fails_changes_nothing(study, monkeypatch):
    study.add(log(0.1, 0.2, 0.3, 0.4))
    before = study.path.read_bytes()
    monkeypatch.setattr(cmore.CMORE, "_update", lambda *_: 1 / 0)
    with pytest.raises(ValueError, match=r"trials 1, 2 cannot be learned from \(division by zero"):
        study.configure(batch_size=2)
    assert study.path.read_bytes() == before


@pytest.mark.parametrize(
    ("fails", "blamed"),
    [
        *[(lambda batch, bad=bad: bad in batch, [bad]) for bad in (0, 3, 6)],
        (lambda batch: 1 in batch or 5 in batch, [1]),
        (lambda batch: 4 in batch and 5 in batch, [3, 4, 5, 6]),
        (lambda batch: True, list(range(7))),
    ],
)
def test_bisection_finds_the_trials_to_blame(fails, blamed):
    def learn(batch):
        assert len(batch) == 7
        if fails(batch):
            raise UpdateError("no", batch)

    assert suspects(list(range(7)), learn) == blamed
