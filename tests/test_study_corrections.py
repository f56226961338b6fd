"""Corrected contexts, notes and surprises, and choices and vectors under `configure`."""

import json
import sqlite3
import warnings
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from helpers import same_policy

import cmore
from cmore.study.served import ServedStudy

UNIT = {"low": 0, "high": 1}
LIGANDS = ["XPhos", "SPhos", "PPh3"]


def problem(params=None, **context):
    return cmore.Problem.from_dict({"params": {"a": UNIT} | (params or {}), "context": context})


def local(path, given):
    return cmore.Study.create(path, given, method="local", batch_size=2, seed=0)


def frame(seed, side=6):
    return np.random.default_rng(seed).integers(0, 256, (side, side), np.uint8)


def test_a_corrected_context_is_learned_as_if_it_had_been_right(tmp_path):
    given = problem(top={"shape": [6, 6]}, load={}, curve={"shape": [20]})
    right = [{"top": frame(i), "load": i, "curve": np.arange(20.0) * i} for i in range(4)]
    wrong = [*right[:3], right[3] | {"top": frame(9), "load": 30, "curve": np.ones(20)}]
    study, twin = local(tmp_path / "s.db", given), local(tmp_path / "t.db", given)
    for each, contexts in ((study, wrong), (twin, right)):
        each.add((context, [i / 4], -i) for i, context in enumerate(contexts))
    assert not same_policy(study.policy, twin.policy)

    assert study.amend(4, context={"load": 3}).changes == {"load": [30, 3]}
    changes = study.amend(4, context=right[3]).changes
    assert list(changes) == ["curve", "top"] and "20 values from 0 to 57" in changes["curve"][1]
    assert study.amend(4, context=right[3]) is None
    assert same_policy(study.policy, twin.policy)

    for each in (study, twin):
        each.configure(
            problem(top={"shape": [8, 8]}, force={"shape": [20]}), past={"force": "curve"}
        )
    assert same_policy(study.policy, twin.policy)


def test_a_plain_context_is_corrected_and_can_become_a_vector(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", cmore.CMORE([0.5], 0.1, 3, batch_size=2, seed=0))
    trial = study.ask([1, 20, 3], request_id="once")
    assert study.amend(trial, context={"c1": 2}).changes == {"context": [[1, 20, 3], [1, 2, 3]]}
    assert study.ask([1, 20, 3], request_id="once").id == 1  # a controller that knows no better
    assert study.status()["pending"] == 1
    study.tell(trial, 1.0)
    with pytest.warns(UserWarning, match="c1 is curve"):
        study.configure(problem(load={}, curve={"shape": [2]}))
    found = next(study.trials()).named_context
    assert (found["load"], found["curve"].tolist()) == (1, [2, 3])


def test_the_shell_corrects_a_context_from_a_file_and_keeps_a_note(cli):
    study = local("s.db", problem(curve={"shape": [30]}, load={"unit": "kg"}))
    np.save("first.npy", np.zeros(30))
    np.savetxt("second.csv", np.arange(30))
    cli("ask", "s.db", "first.npy", "--context", "load=3 kg")
    before = study.path.read_bytes()
    for wrong in (["--context", "load=3 g"], ["--context", "curve=1,2"], ["--note", "x" * 2001]):
        assert len(cli("amend", "s.db", "--trial", 1, *wrong, code=2).err) < 200
    assert study.path.read_bytes() == before

    reply = json.loads(cli("amend", "s.db", "second.csv", "--trial", 1, "--context", "load=4").out)
    assert (reply["changes"]["load"], reply["units"]) == ([3, 4], {"load": "kg"})
    served = ServedStudy(study.path)
    stamp, revision = served.stamp(), served.revision()
    cli("amend", "s.db", "--trial", 1, "--note", " new lot ")
    assert served.stamp() != stamp and served.revision() == revision
    (trial,) = study.trials()
    assert (trial.status, trial.note, trial.context.tolist()) == (
        "pending",
        "new lot",
        [*range(30), 4],
    )
    assert study.amend(1, note="").changes == {"note": ["new lot", None]}


def test_vectors_are_added_and_taken_out_but_never_resized(tmp_path):
    study = local(tmp_path / "s.db", problem(curve={"shape": [3]}))
    study.tell(study.ask([1, 2, 3]), 1.0)
    with pytest.raises(ValueError, match=r"trial 1.*expected 4 value\(s\), got 3"):
        study.configure(problem(curve={"shape": [4]}))
    study.configure(problem(longer={"shape": [4]}), past={"longer": None})
    study.tell(study.ask([4, 5, 6, 7]), 2.0)
    study.configure(problem(longer={"shape": [4]}, curve={"shape": [3]}), past={"curve": [0, 0, 1]})
    expected = [[np.nan] * 4 + [1, 2, 3], [4, 5, 6, 7, 0, 0, 1]]
    np.testing.assert_array_equal([trial.context for trial in study.trials()], expected)


def test_a_vector_of_ten_thousand_values_fits_beside_many_parameters(tmp_path):
    wide = problem({f"p{i}": UNIT for i in range(60)}, curve={"shape": [10_000]})
    assert cmore.Study.create(tmp_path / "s.db", wide).ask(np.ones(10_000)).id == 1


@pytest.fixture
def screened(tmp_path):
    """PPh3 is the best ligand, and SPhos the next."""
    given = problem({"ligand": {"choices": LIGANDS}})
    study = cmore.Study.create(tmp_path / "s.db", given, batch_size=12, seed=0)
    study.add(({}, {"a": i / 12, "ligand": LIGANDS[i % 3]}, i % 3 + i / 100) for i in range(12))
    return study


def words(study):
    return [trial.named["ligand"] for trial in study.trials()]


def test_a_withdrawn_choice_keeps_its_trials_and_is_never_asked_for(screened):
    screened.amend(1, params={"ligand": "SPhos"})
    fewer = problem({"ligand": {"choices": ["S-Phos", "dppf", "XPhos"]}})
    changes = screened.configure(fewer, past={"S-Phos": "SPhos"})
    assert "ligand.PPh3: withdrawn; its past trials are still learned from" in changes
    assert words(screened) == ["S-Phos", *(["XPhos", "S-Phos", "PPh3"] * 4)[1:]]
    assert screened.amendments()[0].changes == {"ligand": ["XPhos", "S-Phos"]}
    assert screened.configure(fewer) == []
    assert screened.forecast({}).named["ligand"] in ("S-Phos", "dppf")
    assert "PPh3" not in [trial.named["ligand"] for trial in screened.ask_batch([{}] * 6)]
    with pytest.raises(ValueError, match="withdrawn"):
        screened.ask({}, hold={"ligand": "PPh3"})

    changes = screened.configure(problem({"ligand": {"choices": ["PPh3", "XPhos"]}}))
    assert "ligand.PPh3: offered again" in changes
    assert screened.forecast({}).named["ligand"] == "PPh3"


def test_a_choice_becomes_a_context_and_a_parameter_again(screened):
    before = words(screened)
    changes = screened.configure(problem(ligand={"choices": LIGANDS[::-1]}))
    assert "ligand: now a sensor, with its past values" in changes
    assert [trial.named_context["ligand"] for trial in screened.trials()] == before
    trial = screened.ask({"ligand": None})
    with pytest.raises(ValueError, match="trial 13 has no value for the parameter ligand"):
        screened.configure(problem({"ligand": {"choices": LIGANDS}}))
    screened.amend(trial, context={"ligand": "SPhos"})
    screened.configure(problem({"ligand": {"choices": LIGANDS}}))
    assert words(screened) == [*before, "SPhos"]


def test_a_number_becomes_a_choice_by_its_value_and_not_its_position(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", problem({"passes": {"low": 0, "high": 3}}))
    study.add([({}, [0.5, 2], 1.0), ({}, [0.5, 0], 2.0)])
    study.configure(problem({"passes": {"choices": [2, 1, 0]}}))
    assert [(t.named["passes"], t.params[1]) for t in study.trials()] == [(2, 0), (0, 2)]


def test_a_mistyped_result_is_questioned_and_a_true_one_is_not(cli):
    def declared(name):
        outcomes = {name: {"target": 2.4, "tolerance": 0.2, "unit": "mm"}}
        return cmore.Problem.from_dict({"params": {"a": UNIT}, "outcomes": outcomes})

    study, rng = cmore.Study.create("s.db", declared("depth"), seed=0), np.random.default_rng(0)
    with warnings.catch_warnings(action="error"):
        for _ in range(7):
            trial = study.ask({})
            study.tell(trial, outcomes=[2 + trial.params[0] + 0.02 * rng.normal()])
    trial = study.ask({})
    for typed, is_questioned in ((2.14, False), (21.4, True), (0.214, True), (np.inf, False)):
        assert bool(replace(trial, outcomes=np.array([typed])).surprises) == is_questioned

    said = cli("tell", "s.db", "--trial", trial.id, "--outcomes", 214).err
    assert "trial 8: depth is 214 mm, but 2." in said and "cmore amend --trial 8" in said
    study.configure(declared("penetration"), past={"penetration": "depth"})
    assert [t.surprises for t in study.trials()] == [()] * 7 + [("penetration",)]
    assert "warning" not in cli("amend", "s.db", "--trial", 8, "--outcomes", 2.14).err


def test_with_no_forecast_yet_a_result_is_compared_with_the_others(tmp_path):
    tables = {
        "params": {"a": UNIT, "b": UNIT},
        "constraints": {"mix": {"sum": ["a", "b"], "equals": 1}},
    }
    tables["outcomes"] = {"depth": {"target": 2.4, "tolerance": 0.2, "unit": "mm"}, "flaws": {}}
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(tmp_path / "s.db", problem, batch_size=50, seed=0)
    plate = study.ask_batch([{}] * 13)
    with warnings.catch_warnings(action="error"):
        for i, trial in enumerate(plate[:9]):
            study.tell(trial, outcomes=[2 + i / 50, 0])
        study.tell(plate[9], outcomes=[4, 30], params={"a": 0.33, "b": 0.66})
    with pytest.warns(UserWarning, match="depth is 214 mm, but the other trials had 2 to 4 mm"):
        study.tell(plate[10], outcomes=[214, 0])
    with pytest.warns(RuntimeWarning, match=r"break mix \(a \+ b = 1\)"):
        study.tell(plate[11], outcomes=[2, 0], params={"a": 0.2, "b": 0.2})
    with pytest.warns(UserWarning, match="trial 13: no outcome was measured"):
        study.tell(plate[12], outcomes={})


def test_exported_policies_name_their_release(tmp_path):
    study = local(tmp_path / "s.db", problem())
    study.export_policy(tmp_path / "policy.py")
    study.export_policy(tmp_path / "policy.npz")
    assert f"cmore {cmore.__version__}" in (tmp_path / "policy.py").read_text()
    with np.load(tmp_path / "policy.npz") as arrays:
        assert json.loads(arrays["header"].tobytes())["written_by"] == cmore.__version__


def test_the_file_names_the_release_that_last_changed_it(tmp_path, monkeypatch):
    study = local(tmp_path / "s.db", problem())

    def written_by():
        with closing(sqlite3.connect(study.path)) as db:
            return db.execute("SELECT written_by FROM state").fetchone()[0]

    with monkeypatch.context() as patch:
        patch.setattr("cmore.study.store.database.__version__", "9.1.0")
        study.predict({})
        assert written_by() == cmore.__version__
        study.ask({})
    with closing(sqlite3.connect(study.path)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(ValueError, match=r"upgrade cmore to 9\.1\.0"):
        cmore.Study(study.path)
