"""Exported policies, run where cmore cannot be imported."""

import ast
import compileall
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import cmore
from cmore.policy.export import export_policy, source

RUN = """
import json, sys
import numpy as np
sys.modules.update(dict.fromkeys(["cmore", "scipy", "PIL"]))
from policy import predict
frame = np.load("frame.npy")
print(json.dumps({}))
"""
FRAME = np.random.default_rng(0).integers(0, 4000, (24, 32)).astype(np.uint16)


def deployed(folder, expression):
    np.save(folder / "frame.npy", FRAME)
    command = [sys.executable, "-c", RUN.format(expression)]
    return json.loads(subprocess.check_output(command, cwd=folder))


def linear(offset, gain, shape):
    return cmore.LinearGaussianPolicy(offset, gain, np.eye(len(offset)), shape)


def test_the_module_speaks_the_problems_words(tmp_path):
    params = {
        "pressure": {"low": 0.01, "high": 100, "log": True},
        'gap "\\N"': {"value": 0.4},
        "passes": {"low": 1, "high": 8, "integer": True},
    }
    context = {"t": {}, "material": {"choices": ["pla", "abs"]}, "eye": {"shape": [24, 32]}}
    problem = cmore.Problem.from_dict({"params": params, "context": context})
    problem = problem.seen([problem.context([FRAME, t, "abs"]) for t in (1000, 1002, 1900)])
    gain = np.zeros((2, 771))
    gain[0, 768], gain[1, 770], gain[1, 0] = 0.5, 3.2, 1 / FRAME[0, 0]
    policy = linear([-500, 0], gain, 771)
    export_policy(tmp_path / "policy.py", policy, problem)
    cases = "[(1000, 'pla'), (None, 'ABS'), (2000, None)]"
    got = deployed(tmp_path, f"[predict(dict(eye=frame, t=t, material=m)) for t, m in {cases}]")
    assert [list(each) for each in got] == [list(params)] * 3
    assert [list(each.values()) for each in got] == [
        [1, 0.4, 1],
        [pytest.approx(np.e), 0.4, 4],
        [100, 0.4, 4],
    ]
    assert type(got[0]["passes"]) is int
    with pytest.raises(ValueError, match=r"pressure is on a log scale.*policy\.py"):
        export_policy(tmp_path / "policy.npz", policy, problem)
    assert not (tmp_path / "policy.npz").exists()


def test_an_npz_of_a_problem_that_converts_nothing_has_its_names(tmp_path):
    tables = {"params": {"kp": {"low": 0, "high": 9}}, "context": {"load": {}}}
    export_policy(tmp_path / "p.npz", linear([1], [[2]], 1), cmore.Problem.from_dict(tables))
    with np.load(tmp_path / "p.npz") as saved:
        assert [saved[key].tolist() for key in ("names", "context_names")] == [["kp"], ["load"]]
    assert cmore.LinearGaussianPolicy.load(tmp_path / "p.npz").predict(3) == [7]


def test_study_policy_recipe_and_module_agree_on_a_16_bit_frame(tmp_path):
    policy = linear([0, 1], np.random.default_rng(1).normal(size=(2, 768)), (24, 32))
    study = cmore.Study.create(tmp_path / "s.db", cmore.CMORE.from_policy(policy))
    study.export_policy(tmp_path / "policy.py")
    recipe = policy.offset + policy.gain @ FRAME.ravel()
    module, large = deployed(
        tmp_path, "[predict(f).tolist() for f in (frame, np.tile(frame, (3, 3)))]"
    )
    for params in (study.predict(FRAME), study.policy.predict(FRAME), module):
        np.testing.assert_allclose(params, recipe)
    np.testing.assert_allclose(large, study.predict(np.tile(FRAME, (3, 3))))


@pytest.mark.parametrize("sensed", [("t", "m"), ("eye",), ("eye", "t", "m")])
def test_a_network_policys_module_gives_what_its_study_gives(cli, tmp_path, sensed):
    kinds = {"eye": {"shape": [12, 16]}, "t": {}, "m": {"choices": ["pla", "abs"]}}
    params = {"speed": {"low": 0.1, "high": 10, "log": True}}
    tables = {"params": params, "context": {name: kinds[name] for name in sensed}}
    study = cmore.Study.create("s.db", cmore.Problem.from_dict(tables), batch_size=12, seed=0)
    rng = np.random.default_rng(0)
    for x in rng.random(48 if sensed == ("eye",) else 36):  # enough to leave the start
        seen = {
            "eye": np.roll(FRAME, int(9 * x), 1),
            "t": 1000 + x,
            "m": kinds["m"]["choices"][int(x > 0.5)],
        }
        trial = study.ask({name: seen[name] for name in sensed})
        study.tell(trial, -((np.log(trial.named["speed"]) - 2 * x) ** 2))
    assert isinstance(study.policy, cmore.NetworkPolicy)
    cli("export", "s.db", "--policy", "policy.py")
    seen = {"eye": FRAME, "t": None, "m": "abs"}
    expected = study.predict({name: seen[name] for name in sensed})
    spelled = {"eye": "frame", "t": "None", "m": "'abs'"}
    got = deployed(tmp_path, f"predict(dict({', '.join(f'{n}={spelled[n]}' for n in sensed)}))")
    assert got == {"speed": pytest.approx(expected[0], rel=1e-5)} and abs(expected[0] - 1) > 1e-3


WELD = Path(__file__).parent / "fixtures" / "problems" / "v2.toml"


def test_a_linear_policys_module_keeps_to_steps_and_constraints(tmp_path):
    problem = cmore.Problem.load(WELD)
    gain = np.outer([30.3, -0.1, 0.1], [1, 0, 0, 0])
    export_policy(tmp_path / "policy.py", linear([180, 0.7, 0.5], gain, 4), problem)
    got = deployed(tmp_path, "[list(predict([d, 'steel', 1]).values()) for d in (0, 1, 99)]")
    assert json.dumps(got[:2]) == "[[180, 0.6, 0.4], [210, 0.5, 0.5]]"
    current, argon, helium = got[2]
    assert current % 5 == 0 and argon + helium == 1 and current / 100 + 2 * helium <= 3.5
    with pytest.raises(ValueError, match="current has a step"):
        export_policy(tmp_path / "policy.npz", linear([180, 0.7, 0.5], gain, 4), problem)


@pytest.fixture(scope="module")
def weld(tmp_path_factory):
    """A study whose limit on `peak` allows a current of up to 220."""
    path = tmp_path_factory.mktemp("weld") / "s.db"
    study = cmore.Study.create(path, cmore.Problem.load(WELD), seed=0)

    def measured(params, context):
        current, helium = params["current"], params["helium"]
        return {"width": 5.5 + helium, "depth": current / 50, "peak": 114 + current}

    def jobs(n, rng):
        return [[depth, "steel", 1] for depth in rng.uniform(3, 5, n)]

    with warnings.catch_warnings(action="ignore"):
        cmore.maximize(measured, jobs, study=study, budget=16)
    return study


def test_a_module_keeps_to_a_limit_that_its_target_lies_beyond(tmp_path, weld):
    weld.export_policy(tmp_path / "policy.py")
    got = deployed(tmp_path, "[predict([depth, 'steel', 1]) for depth in (3.2, 4.9)]")
    for params, depth in zip(got, (3.2, 4.9), strict=True):
        assert params == pytest.approx(weld.problem.named(weld.predict([depth, "steel", 1])))
    assert got[0]["current"] < 180 < got[1]["current"] <= 220


# Robots often have NumPy 1.26, which lacks these.
NEW_IN_NUMPY_2 = """mT matrix_transpose vecdot vector_norm matrix_norm permute_dims concat unstack
cumulative_sum cumulative_prod trapezoid isdtype matvec vecmat svdvals unique_values unique_counts
unique_inverse unique_all acos asin atan atan2 acosh asinh atanh pow bool long strings"""


def test_a_module_uses_nothing_that_is_new_in_numpy_2(weld):
    camera = cmore.NetworkPolicy.load(WELD.parents[1] / "archives" / "policy-v2-sight.npz")
    tree = ast.parse(source(camera, weld.problem) + source(weld.policy, weld.problem))
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    assert "solve" in used and not used & set(NEW_IN_NUMPY_2.split())


@pytest.mark.slow
def test_an_install_with_no_py_files_exports_and_runs_a_pool(tmp_path):
    package = tmp_path / "frozen" / "cmore"
    shutil.copytree(cmore.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(package, legacy=True, quiet=1)
    for file in package.rglob("*.py"):
        file.unlink()
    script = f"""
import concurrent.futures, numpy, cmore
assert cmore.__file__.endswith(".pyc")
problem = cmore.Problem.load({str(WELD)!r})
cmore.Study.create("s.db", problem).export_policy("../policy.py")
with concurrent.futures.ProcessPoolExecutor(1) as pool:
    cmore.maximize(numpy.dot, lambda n: numpy.ones((n, 1)), [0], 1, budget=2, executor=pool)
"""
    subprocess.run([sys.executable, "-c", script], cwd=package.parent, check=True)
    got = deployed(tmp_path, "predict([3, 'steel', 1])")
    assert got == {"current": 180, "argon": 0.5, "helium": 0.5}
