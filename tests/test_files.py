"""Checkpoints and policies. Every released format version keeps a file in `fixtures`."""

import json
import os
import pickle
import shutil

import numpy as np
import pytest
from helpers import FIXTURES, cost, same_policy, train
from make_fixtures import of_study

import cmore
from cmore import _storage


@pytest.fixture
def saved(tmp_path):
    train(cmore.CMORE(np.zeros(3), 1, 2, seed=0), 100).save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_a_policy_runs_with_numpy_alone(tmp_path):
    policy = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0, bounds=[[-1, 1]] * 3), 200).policy
    policy.save(tmp_path / "policy")
    context, p = np.array([0.9, 0.3]), np.load(tmp_path / "policy")
    params = np.clip(p["offset"] + p["gain"] @ context.ravel(), *p["bounds"].T)
    np.testing.assert_allclose(params, policy.predict(context))
    assert same_policy(cmore.LinearGaussianPolicy.load(tmp_path / "policy"), policy)


def test_truncated_and_corrupted_files_are_refused(saved):
    data = saved.read_bytes()
    flipped = data[:2000] + bytes(255 - b for b in data[2000:2400]) + data[2400:]
    for broken in (data[:10], data[: len(data) // 2], data[:-5], flipped):
        saved.write_bytes(broken)
        with pytest.raises(ValueError, match="truncated or damaged"):
            cmore.load(saved)


def test_foreign_files_are_refused(tmp_path):
    path = tmp_path / "other.npz"
    for write, message in [
        (lambda: path.write_bytes(b""), "empty"),
        (lambda: path.write_bytes(pickle.dumps({})), "not a cmore checkpoint"),
        (lambda: np.savez(path, x=[1]), "not a cmore checkpoint"),
        (lambda: cmore.CMORE([0], 1, 1).policy.save(path), "it is a cmore policy"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            cmore.load(path)


def test_a_newer_file_is_refused(saved, monkeypatch):
    opt = cmore.load(saved)
    with monkeypatch.context() as patch:
        patch.setitem(_storage.VERSIONS, "checkpoint", 99)
        patch.setattr("cmore._storage.archive.__version__", "9.1.0")
        opt.save(saved)
    with pytest.raises(ValueError, match=r"version 99.*upgrade cmore to 9\.1\.0"):
        cmore.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*run\.npz"):
        cmore.CMORE([0], 1, 1).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_callable_is_not_stored_and_must_be_passed_again(tmp_path):
    opt = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0, features=np.tanh), 100)
    opt.save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="pass the same callable as features="):
        cmore.load(tmp_path / "run.npz")
    loaded = cmore.load(tmp_path / "run.npz", features=np.tanh)
    assert same_policy(train(loaded, 100).policy, train(opt, 100).policy)


EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore:NuclearNorm stopped")
@pytest.mark.parametrize("name", sorted(p.name for p in FIXTURES.glob("checkpoint-*.npz")))
def test_released_checkpoints_open_whole_and_go_on_learning(name):
    opt = cmore.load(FIXTURES / name)
    np.testing.assert_allclose(opt.predict([0.5, -0.5]), EXPECTED[name])
    assert (opt.rollouts, len(opt.history)) == (45, 2)
    before = cost(opt)
    assert cost(train(opt, 400)) < before


def test_released_policies_open():
    policy = cmore.LinearGaussianPolicy.load(FIXTURES / "policy-v1.npz")
    np.testing.assert_allclose(policy.predict([0.5, -0.5]), EXPECTED["policy-v1.npz"])


def test_released_studies_open_whole_and_go_on(tmp_path):
    study = cmore.Study(shutil.copy(FIXTURES / "study-v1.db", tmp_path))
    assert study.status() == {"completed": 11, "pending": 1, "failed": 1, "updates": 1}
    assert study.names == ("kp", "ki", "kd")
    np.testing.assert_allclose(study.predict([0.5, -0.5]), EXPECTED["study-v1.db"])
    assert [t.reward for t in study.trials()] == EXPECTED["study-v1.db rewards"]
    for i in range(8):
        study.tell(study.ask([0.1 * i, 0.5]).id, -i)
    assert len(study.optimizer().history) == 2


def test_a_study_of_version_2_opens_whole_and_goes_on(tmp_path):
    study = cmore.Study(shutil.copy(FIXTURES / "study-v2.db", tmp_path))
    found, expected = of_study(study), json.loads((FIXTURES / "study-v2.json").read_text())
    np.testing.assert_allclose(found.pop("predict"), expected.pop("predict"))
    assert found == expected
    study.tell(8, 1.0)
    study.amend(5, 2.0)
    assert study.status() == {"completed": 7, "pending": 0, "failed": 1, "updates": 2}
