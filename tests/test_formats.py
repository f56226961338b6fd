"""What files hold is declared in one table, and every version's files open whole."""

import dataclasses
import json
import pickle
import pkgutil
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from make_fixtures import (
    FOLDER,
    KINDS,
    contexts_of,
    go_on,
    in_mid_batch,
    of_planner,
    of_policy,
    reward,
)

import cmore
from cmore import _storage
from cmore._storage import records
from cmore.optimizers.base import restarted
from cmore.optimizers.checkpoints import from_bytes, to_bytes
from cmore.optimizers.history import from_row, to_row
from cmore.policy.base import Policy

pytestmark = pytest.mark.filterwarnings("ignore:NuclearNorm stopped")


def files(pattern):
    return pytest.mark.parametrize("path", sorted(FOLDER.glob(pattern)), ids=lambda path: path.stem)


def test_every_stored_class_has_exactly_its_declared_fields():
    for name in ("optimizers", "policy", "vision", "models", "problem"):
        package = import_module(f"cmore.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
    declared = {name: records.resolve(path) for name, (path, _) in records.RECORDS.items()}
    assert set(declared.values()) == set(records.MARKED)
    for name, cls in declared.items():
        fields = {field.name for field in dataclasses.fields(cls)}
        assert set(records.attributes(name).values()) == fields, name


def test_todays_fixtures_have_the_records_that_the_table_declares():
    """This fails when the table changes: add a version and a migration, then new fixtures."""
    found = {}

    def note(node):
        if name := node.get("$class", node.get("kind")):
            found[name] = set(node) - {"$class", "kind"}
        if "entropy_bound" in node:
            found["Record"] = set(node)
        return node

    for kind in ("policy", "checkpoint"):
        for path in FOLDER.glob(f"{kind}-v{_storage.VERSIONS[kind]}-*.npz"):
            with np.load(path) as archive:
                json.loads(archive["header"].tobytes(), object_hook=note)
    assert found == {name: set(records.attributes(name)) for name in records.RECORDS}


def test_a_class_and_its_fields_can_be_renamed_with_no_change_of_format(monkeypatch):
    data = _storage.dumps("checkpoint", {"features": cmore.Polynomial(3)})
    powers = dataclasses.make_dataclass("Powers", ["highest"])
    monkeypatch.setattr(cmore._util.contexts, "Powers", powers, raising=False)
    monkeypatch.setitem(records.RECORDS, "Polynomial", ("_util.contexts.Powers", "degree=highest"))
    monkeypatch.setattr(records, "attributes", records.attributes.__wrapped__)
    assert _storage.loads("checkpoint", data, "file") == {"features": powers(3)}


def check_policy(policy, expected, tolerance=1e-5):
    for key, value in of_policy(policy).items():
        np.testing.assert_allclose(value, expected[key], rtol=tolerance, atol=tolerance / 2)


@files("policy-*.npz")
def test_policies_of_every_version_open(path):
    check_policy(Policy.load(path), json.loads(path.with_suffix(".json").read_text()))


@files("policy-*-roles.npz")
def test_a_planner_with_every_role_predicts_as_it_did(path):
    expected = json.loads(path.with_suffix(".json").read_text())["wide"]
    np.testing.assert_allclose(of_planner(Policy.load(path))["wide"], expected, atol=1e-4)


@files("checkpoint-v[34]-limits.npz")
def test_a_stored_planner_goes_on_planning_and_forecasts_after_its_next_update(path):
    opt = go_on(cmore.load(path), 10)
    assert opt.policy.planner.optimises and opt.history[-1].kl is None
    found = opt.forecast([0, 0])
    assert found.outcomes["outcome0"].mean == pytest.approx(found.params[0], abs=0.05)


@files("checkpoint-v[23]-global.npz")
def test_a_stored_network_goes_on_with_its_network(path):
    opt = go_on(cmore.load(path), 10)
    assert opt.policy.planner is None and opt.forecast([0, 0]).reward is not None


def check_optimizer(opt, expected):
    """`opt` is as its release left it in mid-batch, and goes on learning."""
    check_policy(opt.policy, expected)
    assert type(opt).__name__ == expected["class"]
    assert [opt.rollouts, opt.failed, opt.batch_size] == expected["counts"]
    for record, fields in zip(opt.history, expected["history"], strict=True):
        assert fields.items() <= json.loads(json.dumps(dataclasses.asdict(record))).items()
    asked, before = opt.ask(contexts_of(opt.policy.context_shape, 2, 0)), opt.policy
    updates, failed = len(expected["history"]), opt.failed
    assert opt.due == 15 * (updates + 1) - opt.rollouts
    record = go_on(opt, 25).history[updates]
    assert (record.update, record.rollouts) == (updates + 1, 15 * (updates + 1))
    assert record.failed == failed
    if isinstance(opt, cmore.GlobalCMORE):
        # Its method differs between releases, and its choices between processors' roundings.
        contexts = contexts_of(before.context_shape, 50, 1)
        old, new = (reward(each.predict(contexts), contexts) for each in (before, opt.policy))
        assert new.mean() > old.mean() - 0.02
        assert pickle.dumps(before) != pickle.dumps(opt.policy)
    else:
        np.testing.assert_allclose(asked, expected["ask"], rtol=1e-6)
        check_policy(opt.policy, expected["two updates later"], 1e-3)


@files("checkpoint-*.npz")
def test_checkpoints_of_every_version_open_whole_and_go_on_alike_from_mid_batch(path):
    check_optimizer(cmore.load(path), json.loads(path.with_suffix(".json").read_text()))


@pytest.fixture(params=KINDS)
def opt(request):
    return in_mid_batch(request.param)


def test_the_history_can_be_kept_apart(opt):
    rows = [json.dumps(to_row(record)) for record in opt.history]
    data = to_bytes(opt, history=False)
    bare, _ = from_bytes(data, "file")
    whole, _ = from_bytes(data, "file", history=[from_row(json.loads(row)) for row in rows])
    for each in (opt, bare, whole):
        go_on(each, 10)
    assert (bare.updates, bare.history) == (3, opt.history[2:])
    assert to_bytes(whole) == to_bytes(opt)


@pytest.mark.parametrize("kind", KINDS)
def test_a_restarted_optimiser_has_the_same_options(kind):
    name, shape, options = KINDS[kind]
    start = ([0, 0], 1) if name == "MORE" else ([0, 0], 1, shape)
    fresh = getattr(cmore, name)(*start, batch_size=15, bounds=[[-2, 2]] * 2, seed=0, **options)
    used, _ = from_bytes(to_bytes(in_mid_batch(kind)), "file")
    assert to_bytes(restarted(used, fresh.policy, seed=0)) == to_bytes(fresh)


def test_a_generated_module_predicts_with_numpy_alone(tmp_path):
    policies = {kind: in_mid_batch(kind).policy for kind in KINDS}
    cases = {kind: 3 * contexts_of(p.context_shape, 9, 0) for kind, p in policies.items()}
    for kind, policy in policies.items():
        policy.save(tmp_path / f"{kind}.py")
    np.savez(tmp_path / "cases.npz", **cases)
    code = (
        "import json, runpy, sys, numpy; sys.modules['cmore'] = sys.modules['scipy'] = None;"
        "print(json.dumps({k: [runpy.run_path(k + '.py')['predict'](c).tolist() for c in cs]"
        " for k, cs in numpy.load('cases.npz').items()}))"
    )
    found = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    for kind, policy in policies.items():
        np.testing.assert_allclose(found[kind], policy.predict(cases[kind]), rtol=1e-6, atol=1e-9)


def test_a_generated_module_cannot_hold_a_callable(tmp_path):
    with pytest.raises(ValueError, match=r"cannot hold your own callable.*\.npz"):
        cmore.CMORE([0], 1, 1, features=np.tanh).policy.save(tmp_path / "p.py")
    assert not list(tmp_path.iterdir())
