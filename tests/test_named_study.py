"""Studies made from a problem file, and outcomes: in Python, the shell and the pipe."""

import io
import json
import math
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, same_policy
from PIL import Image

import cmore
from cmore.study import ConflictError

GLUE = ROOT / "examples/glue.toml"
CAMERA = """
[params]
reach = { low = 0, high = 1 }
[context]
frame = { shape = [24, 32, 3] }
load = {}
"""
METHODS = ["local", "global"]


@pytest.fixture
def pipe(cli, monkeypatch):
    def run(*requests):
        lines = "\n".join(r if isinstance(r, str) else json.dumps(r) for r in requests)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines.encode())))
        return [json.loads(line) for line in cli("pipe", "s.db").out.splitlines()]

    return run


@pytest.mark.parametrize("method", METHODS)
def test_the_optimizer_is_told_what_was_run_in_its_own_terms(tmp_path, method):
    problem = cmore.Problem.load(GLUE)
    study = cmore.Study.create(tmp_path / "s.db", problem, method=method, batch_size=4, seed=0)
    twin = study.optimizer()
    for i in range(9):
        trial = study.ask({"material": ["pla", "ABS"][i % 2], "temperature": 20 + i})
        assert (type(trial.named["passes"]), trial.named["gap"]) == (int, 0.4)
        ran = trial.named | ({"pressure": 2.25} if i == 2 else {})
        cost, width = ran["pressure"] + i, None if i == 3 else 0.1 * i
        study.tell(trial, cost, {"width": width}, {"pressure": 2.25} if i == 2 else None)
        params = [np.log(ran["pressure"]), ran["passes"]]
        twin.tell([20 + i, 1 - i % 2, i % 2], params, -cost, [width])
    probe = [21, 0, 1]
    np.testing.assert_array_equal(study.policy.predict(probe), twin.predict(probe))
    best = study.predict({"temperature": 21, "material": "abs"})
    np.testing.assert_allclose(best[0], math.exp(twin.predict(probe)[0]))
    third = list(study.trials())[2]
    assert (third.named["pressure"], third.reward, list(third.outcomes)) == (2.25, 4.25, [0.2])
    assert third.asked[0] != 2.25
    assert third.named_context == {"temperature": 22, "material": "pla"}


def test_the_shell_and_the_pipe_speak_by_name(cli, pipe):
    cli("init", "s.db", "--problem", GLUE, "--seed", 0)
    assert type(cmore.Study("s.db").optimizer()).__name__ == "GlobalCMORE"
    start = cli("predict", "s.db", "--context", "21.5,abs")
    assert "nothing has been learned" in start.err
    assert json.loads(start.out)["named"]["pressure"] == pytest.approx(2)
    asked = json.loads(cli("ask", "s.db", "--context", "material=abs, temperature=21.5").out)
    assert list(asked["named"]) == ["pressure", "passes", "gap"]
    assert asked["params"] == list(asked["named"].values())
    tell = ["tell", "s.db", "--trial", 1, "--reward", 0.42]
    for _ in range(2):
        cli(*tell, "--outcomes", "width=1.1", "--params", "pressure=2.25")
    assert "other outcomes" in cli(*tell, "--outcomes", "1.2", code=3).err
    assert "other parameters" in cli(*tell, "--params", "pressure=2.5", code=3).err
    assert "'pla', 'abs'" in cli("ask", "s.db", "--context", "20,wood", code=2).err
    assert "temperature=" in cli("ask", "s.db", code=2).err
    replies = pipe(
        {"op": "ask", "context": {"temperature": None, "material": "pla"}},
        {"op": "tell", "trial": 2.0, "reward": 1, "outcomes": [0.9], "params": {"passes": 7}},
    )
    assert json.dumps(replies[1]) == '{"trial": 2, "status": "completed"}'
    first, second = cmore.Study("s.db").trials()
    assert first.named == asked["named"] | {"pressure": 2.25}
    assert second.named == replies[0]["named"] | {"passes": 7}
    assert second.named_context == {"temperature": None, "material": "pla"}
    for i in range(3, 9):
        cli("ask", "s.db", "--context", f"temperature={20 + i}", "--context", "material=pla")
        cli("tell", "s.db", "--trial", i, "--reward", i)
    assert cli("predict", "s.db", "--context", "21.5,abs").err == ""


def test_a_frame_with_sensors_is_stored_exactly_and_as_bytes(cli):
    Path("p.toml").write_text(CAMERA)
    pixels = np.random.default_rng(0).integers(0, 256, (24, 32, 3)).astype(np.uint8)
    Image.fromarray(pixels).save("f.png")
    cli("init", "s.db", "--problem", "p.toml")
    for context in (["f.png", "--context=load=0.1"], ["f.png", "--context=0.1"]):
        cli("ask", "s.db", *context)
    cli("ask", "s.db", "--context", "frame=f.png,load=0.1")
    assert "load=" in cli("ask", "s.db", "f.png", code=2).err
    for trial in cmore.Study("s.db").trials():
        np.testing.assert_array_equal(trial.named_context["frame"], pixels)
        assert trial.named_context["load"] == 0.1
    with closing(sqlite3.connect("s.db")) as db:
        assert db.execute("SELECT max(length(context)) FROM trials").fetchone() == (2305,)


def test_a_global_study_learns_a_bent_policy_with_batches_that_grow(cli, pipe):
    init = ["--params", 1, "--sigma", 1, "--context-shape", 1, "--seed", 0, "--bounds=-3:3"]
    cli("init", "s.db", *init, "--method", "global")
    study, twin = cmore.Study("s.db"), cmore.GlobalCMORE([0], 1, 1, [[-3, 3]], seed=0)
    for context in np.random.default_rng(0).uniform(-1, 1, 60):
        trial = study.ask(context)
        miss = trial.params[0] - 2 * context**2
        study.tell(trial, -(miss**2), [miss])
        twin.tell(context, trial.params, -(miss**2), [miss])
    assert study.status()["updates"] == twin.updates > 3
    assert study.optimizer().history == twin.history
    replies = pipe(*({"op": "predict", "context": [c]} for c in (-0.9, 0, 0.9)))
    assert [r["params"] for r in replies] == [twin.predict([c]).tolist() for c in (-0.9, 0, 0.9)]
    np.testing.assert_allclose([r["params"][0] for r in replies], [1.62, 0, 1.62], atol=0.4)


def test_failures_reach_the_optimizer_as_run_unless_their_values_were_not_logged(tmp_path):
    twin = cmore.GlobalCMORE([0], 1, 1, seed=0)
    study = cmore.Study.create(tmp_path / "s.db", twin)
    log = [([i % 3], [p], -(p**2) if p < 0.8 else np.nan) for i, p in enumerate(np.sin(range(12)))]
    assert study.add([(None, None, np.nan), *log]) == 13
    with pytest.warns(RuntimeWarning, match="NaN"):
        twin.tell(*zip(*log, strict=True))
    study.amend(1, drop=True)
    study.amend(1, failed=True)
    with pytest.raises(ValueError, match="no context or parameters"):
        study.amend(1, 2.0)
    assert study.status()["failed"] == twin.failed + 1
    np.testing.assert_array_equal(study.policy.sample([1], 0), twin.policy.sample([1], 0))


def test_the_first_outcomes_fix_their_number(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", cmore.CMORE([0], 1, 1, batch_size=2, seed=0))
    study.add([(0, [0], 1.0), (0, [1], 2.0, [0.5, None])])
    trial = study.ask(0)
    with pytest.raises(ValueError, match="outcomes: expected 2"):
        study.tell(trial, 1.0, [1, 2, 3])
    with pytest.raises(ConflictError):
        study.tell(1, 1.0, [1, 2])
    assert study.status()["pending"] == 1
    np.testing.assert_array_equal(list(study.trials())[1].outcomes, [0.5, np.nan])


@pytest.mark.parametrize("method", METHODS)
def test_demonstrations_by_name_outlast_a_change_of_range_and_method(cli, method):
    rows = [f"{math.exp(t / 10 - 2)},3,{t},{m}" for t in range(15, 35) for m in ("pla", "abs")]
    Path("d.csv").write_text("\n".join(["pressure,passes,temperature,material", *rows]))
    cli("init", "s.db", "--problem", GLUE, "--demos", "d.csv", "--method", method)
    other = METHODS[method == "local"]
    for change in ([], ["--bounds", "passes=1:5"], ["--method", other]):
        if change:
            cli("configure", "s.db", *change)
        best = json.loads(cli("predict", "s.db", "--context", "30,abs").out)["named"]
        assert best == {"pressure": pytest.approx(math.e, rel=0.02), "passes": 3, "gap": 0.4}


def test_demonstrations_say_the_order_of_their_columns(cli):
    Path("d.csv").write_text("temp,load,p0\n1,2,3\n2,1,5\n3,3,1\n")
    said = cli("init", "s.db", "--params", 1, "--context-shape", 2, "--demos", "d.csv").err
    assert "temp, load" in said
    assert cmore.Study("s.db").problem.context_names == ("temp", "load")


def test_no_request_ends_the_pipe(cli, pipe, monkeypatch):
    def broken(self, context, params):
        raise KeyError("a fault of our own")

    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", 1)
    monkeypatch.setattr(cmore.Study, "forecast", broken)
    replies = pipe(
        {"op": "predict", "context": [1], "id": 7},
        {"op": "ask", "context": "a\0b"},
        {"op": "ask", "context": [10**400]},
        {"op": "tell", "trial": 1.5, "reward": 1},
        '{"op": "ask", "context": ' + "[" * 900 + "]" * 900 + "}",
        {"op": "status"},
    )
    assert [reply.get("code") for reply in replies] == [4, 2, 2, 2, 2, None]
    assert replies[0]["id"] == 7


def test_a_plain_init_is_still_cmore(cli):
    cli("init", "s.db", "--params", 2, "--sigma", 1, "--context-shape", 1, "--seed", 0)
    optimizer = cmore.Study("s.db").optimizer()
    assert (type(optimizer), optimizer.batch_size) == (cmore.CMORE, 50)
    assert same_policy(optimizer.policy, cmore.CMORE([0, 0], 1, 1).policy)
    assert cli("predict", "s.db", "--context", 1).out.startswith('{"params": [0.0, 0.0], ')


def test_help_shows_no_python_types(cli):
    for command in ([], ["tell"], ["run"]):
        shown = cli(*command, "--help").out
        assert "bool" not in shown.lower() and "list[" not in shown


def test_a_console_that_lacks_a_letter_is_no_error(cli, monkeypatch):
    cli("init", "s.db", "--params", 1, "--sigma", 1, "--context-shape", 1)
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    cli("report", "s.db", "--out", "отчёт.html")
    assert console.buffer.getvalue().strip().endswith(b"\\u0442.html")


def test_predict_says_that_a_choice_is_untried_until_it_has_been_learned_from(tmp_path):
    problem = cmore.Problem.load(GLUE)
    study = cmore.Study.create(tmp_path / "s.db", problem, method="local", batch_size=2, seed=0)
    for material, cost in [("pla", 1), ("pla", 2), ("abs", np.nan), ("pla", 3), ("abs", 4)]:
        study.tell(study.ask([20, material]), cost)
    study.predict([20, "pla"])
    with pytest.warns(RuntimeWarning, match="material = 'abs' is untried") as caught:
        study.predict([20, "abs"])
    assert caught[0].filename == __file__
    study.tell(study.ask([20, "pla"]), 5)
    study.predict([20, "abs"])
    study.amend(5, drop=True)
    with pytest.warns(RuntimeWarning, match="untried"):
        study.predict([20, "abs"])
