"""Batches, held and shared values, pending trials, goals and the front, in a study."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import cmore
from cmore.policy.network import NetworkPolicy
from cmore.protocol import requests
from cmore.study import ConflictError, pending
from cmore.study.served import ServedStudy

UNIT = {"low": 0, "high": 1}
PARAMS = {
    "ligand": {"choices": ["XPhos", "SPhos", "PPh3"]},
    "heat": {"low": 60, "high": 120, "step": 5, "unit": "°C"},
    "load": {"low": 0.1, "high": 10, "log": True},
}
YIELD = {"yield": {"goal": "maximize", "unit": "%"}}


def new(path, params=PARAMS, outcomes=YIELD, context=None, constraints=None, **options):
    tables = {"params": params, "context": context or {"water": {}}, "outcomes": outcomes}
    tables |= {"constraints": constraints} if constraints else {}
    return cmore.Study.create(path, cmore.Problem.from_dict(tables), seed=0, **options)


@pytest.fixture
def study(tmp_path):
    return new(tmp_path / "s.db")


@pytest.fixture
def seen(monkeypatch):
    """The request of each draw."""
    found, decisions = [], NetworkPolicy._decisions

    def watched(self, batch, rng, request=None):
        found.extend([request] if rng else [])
        return decisions(self, batch, rng, request)

    monkeypatch.setattr(NetworkPolicy, "_decisions", watched)
    return found


def test_a_batch_holds_and_shares_values_and_is_asked_once(study):
    contexts = [{"water": i} for i in range(6)]
    plate = study.ask_batch(contexts, {"load": 0.3}, ["heat"], request_id="plate")
    assert [(t.id, t.named_context) for t in plate] == list(enumerate(contexts, 1))
    assert {t.named["load"] for t in plate} == {0.3} and len({t.named["heat"] for t in plate}) == 1
    assert {t.named["ligand"] for t in plate} == {"XPhos", "SPhos", "PPh3"}
    assert study.ask([0], request_id="plate 2").id == 7  # whose id starts with the other

    again = cmore.Study(study.path).ask_batch(contexts, {"load": 0.3}, "heat", request_id="plate")
    assert [(t.id, t.named) for t in again] == [(t.id, t.named) for t in plate]
    for arguments, message in [
        ([contexts[:5]], "6 trial"),
        ([contexts[::-1]], "another context"),
        ([contexts, {"load": 0.4}], "values to hold"),
        ([contexts, None, ["ligand"]], "do not share"),
    ]:
        with pytest.raises(ConflictError, match=message):
            study.ask_batch(*arguments, request_id="plate")
    assert study.status()["pending"] == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"water": 1}], r"such as \[context\] \* 8"),
        ([[]], "1 to 384 trials"),
        ([[[1]] * 385], "1 to 384 trials"),
        ([[[1], ["wet"], [3]]], "water.*in context 2 of 3"),
        ([[[1]], {"heat": 83}], "steps of 5"),
        ([[[1]], {"ligand": "dppf"}], "XPhos"),
        ([[[1]], [80]], "hold: expected values by name"),
        ([[[1]], None, ["oven"]], "shared.*oven"),
    ],
)
def test_a_bad_batch_changes_nothing(study, arguments, message):
    before = study.path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study.ask_batch(*arguments, out=study.path.with_suffix(".csv"))
    assert study.path.read_bytes() == before
    assert list(study.path.parent.iterdir()) == [study.path]


def test_a_held_value_keeps_the_constraints_or_is_refused(tmp_path):
    total = {"total": {"sum": {"a": 1, "b": 1, "c": 1}, "equals": 1}}
    params = dict.fromkeys("abc", UNIT)
    study = new(tmp_path / "s.db", params, constraints=total)
    for a in (0, 0.7):
        for trial in study.ask_batch([[1]] * 5, {"a": a}):
            assert (trial.named["a"], trial.params.sum()) == (a, pytest.approx(1))
    with pytest.raises(ValueError, match="hold"):
        study.ask([1], hold={"a": 0.7, "b": 0.7})
    assert study.status()["pending"] == 10


def test_a_draw_sees_the_trials_that_its_policy_has_not_learned(tmp_path, seen):
    study = new(tmp_path / "s.db", {"a": UNIT}, batch_size=3)
    first = study.ask_batch([[1], [2]])
    study.tell(first[0], outcomes=[5])  # but its batch is not full
    third = cmore.Study(study.path).ask([3])
    assert seen[0].pending_params is None
    assert seen[1].pending_contexts.tolist() == [[1], [2]]
    assert seen[1].pending_params.tolist() == [t.params.tolist() for t in first]

    study.amend(first[1], drop=True)
    study.amend(third, context=[30])  # and is never told
    for number in range(4, 16):
        study.tell(study.ask([number]), outcomes=[number])
        waiting = [] if seen[-1].pending_contexts is None else seen[-1].pending_contexts[:, 0]
        assert 2 not in waiting
        if number != 12:  # by when some of the eight later results may be learned, and some not
            assert (30 in waiting) == (number < 12)


def test_only_the_latest_frames_wait_in_a_request(tmp_path, seen, monkeypatch):
    monkeypatch.setattr(pending, "MAX_PIXELS", 3 * 64)
    study = new(tmp_path / "s.db", {"a": UNIT}, context={"top": {"shape": [8, 8]}})
    frames = np.random.default_rng(0).integers(0, 256, (6, 8, 8), np.uint8)
    study.ask_batch(frames[:5])
    study.ask(frames[5])
    np.testing.assert_array_equal(seen[-1].pending_contexts, frames[2:5])


def test_a_batch_does_not_explore_until_a_violation_is_learned(tmp_path):
    outcomes = YIELD | {"peak": {"max": 1}}
    study = ServedStudy(new(tmp_path / "s.db", {"a": UNIT, "b": UNIT}, outcomes).path)
    with pytest.warns(RuntimeWarning, match="above its max"):
        study.tell(study.ask([0]), outcomes=[1, 2])
    plate = study.ask_batch([[0]] * 8)
    assert {tuple(t.params) for t in plate} == {(0.5, 0.5)}
    assert all("just broken a limit" in t.forecast.reason for t in plate)


def test_a_linear_policy_draws_a_batch_as_single_asks_and_refuses_the_rest(tmp_path):
    one, other = (new(tmp_path / name, {"a": UNIT}, method="local") for name in "ab")
    singles = [one.ask([i]).params for i in range(3)]
    np.testing.assert_array_equal([t.params for t in other.ask_batch([[0], [1], [2]])], singles)
    for call in (
        lambda: one.predict([0], hold={"a": 1}),
        lambda: one.ask_batch([[0]], shared=["a"]),
        lambda: one.front([0]),
    ):
        with pytest.raises(ValueError, match="--method global"):
            call()
    with pytest.raises(ValueError, match="cannot choose among the choices of ligand"):
        new(tmp_path / "c", method="local")
    with pytest.raises(ValueError, match="cannot weigh yield, waste"):
        new(tmp_path / "c", {"a": UNIT}, YIELD | {"waste": {"goal": "minimize"}}, method="local")


def test_the_local_method_follows_a_goal(tmp_path):
    study = new(tmp_path / "s.db", {"a": UNIT}, method="local", batch_size=10)
    result = cmore.maximize(
        lambda p, c: 90 - 100 * (p["a"] - 0.8) ** 2,
        lambda n, rng: rng.random((n, 1)),
        study=study,
        budget=50,
    )
    assert result.predict([0.5]) == pytest.approx([0.8], abs=0.05)
    assert {(t.reward, t.cost) for t in study.trials()} == {(None, None)}


def test_an_executor_gives_the_serial_trials_though_draws_see_those_that_wait(tmp_path):
    def reaction(params, context):
        return 50 * (params["ligand"] == "SPhos") - abs(params["heat"] - 100) + context[0]

    found = []
    with ThreadPoolExecutor(3) as pool:
        for name, executor in (("serial", None), ("parallel", pool)):
            study = new(tmp_path / name, outcomes={})
            cmore.maximize(
                reaction,
                lambda n, rng: rng.random((n, 1)),
                study=study,
                budget=12,
                executor=executor,
            )
            found.append([trial.named for trial in study.trials()])
    assert found[0] == found[1]


def test_the_front_of_two_goals_in_python_the_pipe_and_the_shell(cli):
    """The true front is b = 0.3, with every value of a."""
    study = new("s.db", {"a": UNIT, "b": UNIT}, YIELD | {"waste": {"goal": "minimize"}})
    grid = [(a, b) for a in np.linspace(0, 1, 4) for b in np.linspace(0, 1, 5)]
    study.configure(batch_size=len(grid))
    study.add(([1], [a, b], None, [a, a**2 + (b - 0.3) ** 2]) for a, b in grid)
    front = study.front([1])
    a, b = np.array([found.params for found in front]).T
    assert np.ptp(a) > 0.8 and np.median(b) == pytest.approx(0.3, abs=0.1)
    assert study.predict([1], hold={"a": 0.25}) == pytest.approx([0.25, 0.3], abs=0.1)
    with pytest.raises(ValueError, match="one in both"):
        study.forecast([1], {"a": 0.5}, hold={"a": 0.25})

    lines = list(map(json.loads, cli("front", "s.db", "--context", 1).out.splitlines()))
    assert lines == requests.answer(study, "front", {"context": [1]})["front"]
    assert [line["named"] for line in lines] == [found.named for found in front]
    assert lines[0]["units"] == {"yield": "%"}


def test_the_shell_and_the_pipe_ask_for_batches(cli):
    study = new("s.db")
    Path("wells.csv").write_text("well;Water\nA1;0,5\nA2;1,5\n")
    line = ["--contexts", "wells.csv", "--count", 2, "--hold", "ligand=sphos", "--shared", "heat"]
    replies = list(map(json.loads, cli("ask", "s.db", *line).out.splitlines()))
    assert [t.context[0] for t in study.trials()] == [0.5, 0.5, 1.5, 1.5]
    assert len({tuple(reply["params"][:2]) for reply in replies}) == 1
    assert replies[0]["named"]["ligand"] == "SPhos"
    assert "--count" in cli("ask", "s.db", "--context", 1, "--shared", "heat", code=2).err

    reply = requests.answer(study, "ask", {"context": [1], "count": "2", "hold": {"heat": 80}})
    assert [(t["trial"], t["named"]["heat"]) for t in reply["trials"]] == [(5, 80), (6, 80)]
    for request in ({"context": [1], "contexts": [[1]]}, {"context": [1], "count": 10**12}):
        with pytest.raises(ValueError, match=r"both|1 to 384"):
            requests.answer(study, "ask", request)


def test_a_sheet_that_cannot_be_written_leaves_no_trial(cli, monkeypatch):
    study, ask = new("s.db"), ["ask", "s.db", "--context", 1, "--count", 3, "--out"]
    Path("done.csv").write_text("results")
    assert "never overwritten" in cli(*ask, "done.csv", code=3).err
    assert "nowhere" in cli(*ask, "nowhere/plate.csv", code=2).err
    assert ".xlsx or .csv" in cli(*ask, "plate.pdf", code=2).err

    def fail(*_):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr("cmore.readers.run_sheet.sheet_bytes", fail)
        cli(*ask, "plate.csv", code=4)
    assert sorted(path.name for path in Path().iterdir()) == ["done.csv", "s.db"]
    assert (Path("done.csv").read_text(), study.status()["pending"]) == ("results", 0)

    for name in ("plate.csv", "copy.csv"):
        cli(*ask, name, "--request-id", "monday")
    assert Path("plate.csv").read_text() == Path("copy.csv").read_text()
    assert study.status()["pending"] == 3
