"""Pickles go through the versioned formats, and those of every release open."""

import copy
import dataclasses
import json
import pickle
import pickletools
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pytest
from helpers import same_policy
from make_fixtures import FOLDER, Labelled, go_on, in_mid_batch, of_study_value, values
from test_formats import check_optimizer, check_policy

import cmore
from cmore import _storage
from cmore.optimizers.checkpoints import to_bytes

pytestmark = pytest.mark.filterwarnings("ignore:NuclearNorm stopped")


def released(group):
    """Parametrise by the `kind`, the pickled `data` and what is `expected` of each in `group`."""
    cases = []
    for path in sorted(FOLDER.glob("pickles-*.zip")):
        with zipfile.ZipFile(path) as archive:
            for name in (name[:-4] for name in archive.namelist() if name.endswith(".pkl")):
                if name.startswith(f"{group}-"):
                    data, expected = archive.read(f"{name}.pkl"), archive.read(f"{name}.json")
                    kind = name.removeprefix(f"{group}-")
                    id = f"{path.stem}-{kind}"
                    cases.append(pytest.param(kind, data, json.loads(expected), id=id))
    return pytest.mark.parametrize(("kind", "data", "expected"), cases)


@released("optimizer")
def test_pickled_optimisers_of_every_release_open_whole_and_go_on(kind, data, expected):
    opt = pickle.loads(data)
    if kind == "subclass":
        assert (type(opt), opt.label, opt.policy.features) == (Labelled, "left arm", np.tanh)
    assert to_bytes(pickle.loads(pickle.dumps(opt))) == to_bytes(opt)
    check_optimizer(opt, expected)


@released("policy")
def test_pickled_policies_of_every_release_open(kind, data, expected):
    policy = pickle.loads(data)
    check_policy(policy, expected)
    assert go_on(cmore.GlobalCMORE.from_policy(policy, batch_size=5), 5).updates == 1


@released("value")
def test_pickled_features_models_and_results_of_every_release_open(kind, data, expected):
    _, describe = values()[kind]
    np.testing.assert_allclose(describe(pickle.loads(data)), expected, rtol=1e-5)


@released("study")
def test_pickled_problems_and_trials_of_every_release_open(kind, data, expected):
    assert json.loads(json.dumps(of_study_value(pickle.loads(data)))) == expected


def test_an_old_pickle_opens_in_a_process_that_has_not_imported_cmore():
    with zipfile.ZipFile(FOLDER / "pickles-v1.zip") as archive:
        data = archive.read("optimizer-default.pkl")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).rollouts)"
    assert subprocess.check_output([sys.executable, "-c", code], input=data).split() == [b"36"]


@pytest.mark.parametrize("kind", ["default", "global"])
def test_a_pickle_names_no_internal_class_and_has_a_version(kind, monkeypatch):
    opt = in_mid_batch(kind)
    data = pickle.dumps(opt)
    texts = {arg for _, arg, _ in pickletools.genops(data) if isinstance(arg, str)}
    modules = {type(opt).__module__, type(opt.policy).__module__, "cmore._storage.pickles"}
    assert {text for text in texts if text.startswith("cmore")} == modules
    monkeypatch.setitem(_storage.VERSIONS, "checkpoint", 1)
    with pytest.raises(ValueError, match="newer than this cmore reads"):
        pickle.loads(data)


class Rig(cmore.CMORE):
    """It drops what cannot be pickled, and its features are its own method."""

    def __init__(self):
        self.gain, self.port = 2.0, threading.Lock()
        super().__init__([0, 0], 1, 2, batch_size=5, seed=0, features=self.scaled)

    def scaled(self, contexts):
        return self.gain * contexts

    def __getstate__(self):
        return {key: value for key, value in super().__getstate__().items() if key != "port"}

    def __setstate__(self, state):
        super().__setstate__(state)
        self.port = "reopened"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda opt: pickle.loads(pickle.dumps(opt))])
def test_a_subclass_keeps_its_attributes_and_its_own_pickling(clone):
    rig = go_on(Rig(), 10)
    twin = clone(rig)
    assert (type(twin), twin.gain, twin.port) == (Rig, 2.0, "reopened")
    assert twin.policy.features.__self__ is twin
    assert same_policy(go_on(twin, 10).policy, go_on(rig, 10).policy)


@dataclasses.dataclass(frozen=True, eq=False)
class NamedPolicy(cmore.LinearGaussianPolicy):
    name: str = ""


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_subclass_of_a_policy_keeps_its_fields(protocol):
    policy = NamedPolicy([1.0], [[2.0]], [[1.0]], (1,), name="left arm")
    twin = pickle.loads(pickle.dumps(policy, protocol))
    assert (type(twin), twin.name, twin.predict(3).tolist()) == (NamedPolicy, "left arm", [7.0])


def test_copies_write_no_archive(monkeypatch):
    opt = in_mid_batch("default")
    monkeypatch.setattr(np, "savez", None)
    assert copy.copy(opt).policy is opt.policy
    assert same_policy(copy.deepcopy(opt).policy, opt.policy)
