"""Amend and configure. The oracle is a new study of the right data."""

import json
import math

import numpy as np
import pytest
from helpers import reward, same_policy, sample
from study_model import taught

import cmore
from cmore.study import ConflictError
from cmore.study.revising import amend
from cmore.study.served import ServedStudy

pytestmark = pytest.mark.filterwarnings("ignore:a reward is NaN")

TABLES = {
    "params": {"a": {"low": 0.1, "high": 9}, "b": {"low": -3, "high": 3}},
    "context": {"load": {}, "kind": {"choices": ["x", "y"]}},
    "outcomes": {"width": {}},
}
PROBE = {"load": 0.3, "kind": "y"}


def problem(**changes):
    return cmore.Problem.from_dict(TABLES | changes)


def optimizer(**options):
    return cmore.CMORE(np.zeros(3), 1, 2, **{"batch_size": 4, "seed": 0, "window": 12} | options)


@pytest.fixture
def study(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", optimizer())
    for context in sample(14, np.random.default_rng(0)):
        trial = study.ask(context)
        study.tell(trial, reward(trial.params, context))
    return study


@pytest.fixture
def named(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", problem(), method="local", batch_size=4, seed=0)
    for i in range(9):
        trial = study.ask({"load": math.sin(i), "kind": "xy"[i % 2]})
        study.tell(trial, -((trial.named["a"] - 2) ** 2), [i], {"b": 0.5} if i == 1 else None)
    return study


@pytest.mark.parametrize("trial", [2, 12, 14])
def test_an_amended_study_is_what_the_corrected_data_teach(study, trial):
    first = list(study.trials())[trial - 1].reward
    for change, status, counts in [
        ({"reward": -50.0}, "completed", (14, 0)),
        ({"failed": True}, "failed", (13, 1)),
        ({"drop": True}, "dropped", (13, 0)),
        ({"reward": first}, "completed", (14, 0)),
    ]:
        study.amend(trial, **change)
        assert study.amend(trial, **change) is None
        now, twin = list(study.trials())[trial - 1], taught(optimizer(), study)
        assert (now.status, now.reward) == (status, change.get("reward"))
        assert same_policy(study.policy, twin.policy)
        assert study.optimizer().history == twin.history
        assert (study.status()["completed"], study.status()["failed"]) == counts
    assert [each.old_reward for each in study.amendments()] == [first, -50, None, None]


def test_an_old_log_or_a_repeated_tell_does_not_undo_an_amendment(study):
    log = [(t.context, t.params, t.reward) for t in study.trials()]
    study.amend(1, 5.0)
    study.amend(2, drop=True)
    assert study.add(log) == 0
    study.tell(1, log[0][2])
    assert [t.reward for t in study.trials()][:2] == [5.0, None]
    pending = study.ask([0, 0])
    with pytest.raises(ConflictError, match="tell it"):
        study.amend(pending, 1.0)
    study.amend(pending, drop=True)
    with pytest.raises(ConflictError, match="dropped"):
        study.tell(pending, 1.0)
    assert study.status() == {"completed": 13, "pending": 0, "failed": 0, "updates": 3}


def test_configuring_keeps_the_other_options_and_reaches_open_studies(study):
    worker, shown = cmore.Study(study.path), []
    worker.predict([0, 0])
    study.configure(bounds={"p1": (-0.1, 0.1)}, batch_size=6, progress=lambda *p: shown.append(p))
    bounds = [[-np.inf, np.inf], [-0.1, 0.1], [-np.inf, np.inf]]
    assert same_policy(worker.policy, taught(optimizer(batch_size=6, bounds=bounds), study).policy)
    assert all(abs(worker.ask([0, 0]).params[1]) <= 0.1 for _ in range(5))
    assert shown == [(6, 14), (12, 14), (14, 14)]


def test_what_happens_during_a_relearning_is_not_lost(study):
    other, jobs = cmore.Study(study.path), []

    def work():
        for _ in range(3):
            other.tell(other.ask([0.5, 0.5]), -1.0)

    jobs += [work, lambda: other.amend(3, 9.0), work]
    study.configure(batch_size=5, progress=lambda *_: jobs and jobs.pop()())
    assert (study.status()["completed"], list(study.trials())[2].reward) == (20, 9.0)
    assert same_policy(study.policy, taught(optimizer(batch_size=5), study).policy)


def test_a_new_problem_learns_the_old_trials_by_name(named, tmp_path):
    pending, before = named.ask(PROBE), list(named.trials())
    new = problem(
        params={
            "speed": {"low": 1, "high": 5},
            "b": {"low": -1, "high": 1},
            "gain": {"low": 0.1, "high": 9, "log": True},
        },
        context={"kind": {"choices": ["z", "y", "x"]}, "load": {}, "damp": {}},
        outcomes={"depth": {}, "width": {}},
    )
    data = named.path.read_bytes()
    with pytest.raises(ValueError, match=r"no value for speed, gain, damp.*--past speed=VALUE"):
        named.configure(new)
    assert named.path.read_bytes() == data
    named.configure(new, method="global", past={"speed": 3, "gain": "a", "damp": None})
    fresh = cmore.Study.create(tmp_path / "f.db", new, seed=0)
    fresh.add(
        (t.named_context | {"damp": None}, [3, t.named["b"], t.named["a"]], t.reward, [None, i])
        for i, t in enumerate(before[:9])
    )
    assert named.optimizer().history == fresh.optimizer().history
    probe = PROBE | {"damp": None}
    np.testing.assert_array_equal(named.predict(probe), fresh.predict(probe))
    named.tell(pending, 1.0, {"width": 7}, {"b": 0.25})
    after = list(named.trials())
    assert after[9].named == {"speed": 3, "b": 0.25, "gain": pending.named["a"]}
    np.testing.assert_array_equal([t.outcomes for t in after[8:]], [[np.nan, 8], [np.nan, 7]])


def test_a_variable_that_is_taken_out_comes_back_with_its_values(named):
    policy, before = named.policy, [t.named_context for t in named.trials()]
    named.configure(problem(context={"kind": TABLES["context"]["kind"]}))
    assert next(named.trials()).named_context == {"kind": "x"}
    named.configure(problem())
    assert [t.named_context for t in named.trials()] == before
    assert same_policy(named.policy, policy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"context": {"load": {}, "kind": {"choices": ["x", "z"]}}}, "trial 2.*got 'y'.*--drop"),
        ({"context": {"frame": {"shape": [8, 8]}}}, "past trials have no frame"),
        ({"params": {"b": {"low": 1, "high": 2, "log": True}}}, r"trial \d+: b: .*above 0"),
    ],
)
def test_a_change_that_cannot_be_made_says_why(named, change, message):
    data = named.path.read_bytes()
    with pytest.raises(ValueError, match=message):
        named.configure(problem(**change))
    assert named.path.read_bytes() == data


def test_the_shell_amends_and_configures(cli, named):
    was = next(named.trials()).reward
    made = json.loads(cli("amend", "s.db", "--trial", 1, "--reward", -0.24).out)
    assert (made["old_reward"], made["reward"]) == (was, -0.24)
    assert json.loads(cli("amend", "s.db", "--list").out) == made
    cli("amend", "s.db", "--trial", 1, "--drop", "--failed", code=2)
    cli("amend", "s.db", "--trial", 99, "--drop", code=3)
    cli("configure", "s.db", code=2)
    assert "9 trials" in cli("configure", "s.db", "--bounds=a=6:7", "--batch-size", 3).err
    assert 6 <= named.ask(PROBE).named["a"] <= 7
    assert named.status()["updates"] == 3


def test_numbered_values_take_a_problem_files_names_in_order(study):
    free = {"low": -5, "high": 5}
    first = next(study.trials())
    with pytest.warns(UserWarning, match="p0 is a, .* c1 is v"):
        study.configure(problem(params=dict.fromkeys("abc", free), context={"u": {}, "v": {}}))
    assert next(study.trials()).named == dict(zip("abc", first.params, strict=True))
    assert next(study.trials()).named_context == dict(zip("uv", first.context, strict=True))


def unit_problem(*names, **tables):
    return cmore.Problem.from_dict({"params": {n: {"low": 0, "high": 1} for n in names}} | tables)


@pytest.mark.parametrize("change", ["amend", "configure"])
def test_names_that_came_with_a_log_outlast_a_relearning(study, change):
    study.add([([0.5, 0.25], [0, 0, 0], 1.0)], context_names=["load", "temp"])
    study.amend(1, -0.5) if change == "amend" else study.configure(batch_size=5)
    assert study.problem.context_names == ("load", "temp")


def test_a_variable_is_not_confused_with_a_former_one_of_its_name(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", unit_problem("new", "speed"), method="local")
    study.add([([], [0.25, 0.75], 1.0)])
    study.configure(unit_problem("new"))
    study.configure(unit_problem("speed"), past={"speed": "new"})
    assert next(study.trials()).named == {"speed": 0.25}
    study.configure(unit_problem("rate"), past={"rate": "speed"})
    study.configure(unit_problem("rate", "speed"))
    assert next(study.trials()).named == {"rate": 0.25, "speed": 0.75}


def test_a_past_value_can_be_corrected_but_a_return_fills_only_the_gap(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", unit_problem("a"), method="local")
    study.add([([], [0.125], 1.0)])
    study.configure(unit_problem("a", "b"), past={"b": 0.2})
    assert study.configure(past={"b": 0.3}) == ["b: 0.3 in the trials from before it was added"]
    study.configure(unit_problem("a"))
    study.add([([], [0.375], 2.0)])
    study.configure(unit_problem("a", "b"), past={"b": 0.9})
    assert [trial.named["b"] for trial in study.trials()] == [0.3, 0.9]


@pytest.mark.parametrize(
    ("choices", "past", "shown", "said"),
    [
        (["x", "why"], {"why": "y"}, ["x", "why"], "kind.why: renamed from y"),
        (["x"], {"kind.x": "Y"}, ["x", "x"], "kind.y: merged into x"),
    ],
)
def test_a_misspelt_choice_is_renamed_or_merged(named, choices, past, shown, said):
    new = problem(context={"load": {}, "kind": {"choices": choices}})
    assert named.configure(new, past=past) == [said]
    assert [trial.named_context["kind"] for trial in named.trials()][:2] == shown


def test_a_number_that_became_a_choice_follows_its_renaming(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", unit_problem("a", context={"heat": {}}))
    study.add([([90], [0.5], 1.0), ([120], [0.25], 2.0)])
    study.configure(unit_problem("a", context={"heat": {"choices": [120, 90]}}))
    study.configure(
        unit_problem("a", context={"heat": {"choices": ["low", 120]}}), past={"low": 90}
    )
    assert [trial.named_context["heat"] for trial in study.trials()] == ["low", 120]


@pytest.mark.parametrize(
    ("past", "message"),
    [
        ({"width": "depth"}, r"'width': expected its old name \(width\)"),
        ({"x": "q"}, r"'kind.x': expected its old name \(x, y\)"),
        ({"a": "b", "b": "b"}, "got one twice"),
        ({"nothing": 1}, "past: expected one of a, b"),
    ],
)
def test_a_past_that_makes_no_sense_is_refused(named, past, message):
    with pytest.raises(ValueError, match=message):
        named.configure(problem(), past=past)


def test_frames_must_fit_a_new_shape_and_belong_to_their_camera(tmp_path):
    def camera(name, *shape):
        return unit_problem("a", context={name: {"shape": shape}} if shape else {})

    study = cmore.Study.create(tmp_path / "s.db", camera("top", 6, 8, 4), method="local")
    study.tell(study.ask(np.random.default_rng(0).integers(256, size=(6, 8, 4), dtype="u1")), 1.0)
    with pytest.raises(ValueError, match=r"trial 1: .*channel"):
        study.configure(camera("top", 6, 8, 3))
    study.configure(camera("top"))
    with pytest.raises(ValueError, match="--past side=top"):
        study.configure(camera("side", 6, 8, 4))
    study.configure(camera("top", 12, 16, 4))
    assert next(study.trials()).context.shape == (12, 16, 4)


def test_configure_says_what_it_changes(named):
    assert named.configure(bounds={"a": (1, 2)}) == ["a: range 0.1 to 9 -> 1 to 2"]
    assert named.configure(batch_size=4) == []
    context = {"mass": {}, "kind": {"choices": ["x", "y", "z"]}}
    assert named.configure(
        problem(context=context, outcomes={}), past={"mass": "load"}, batch_size=5
    ) == [
        "width: taken out; its past values are kept",
        "a: range 1 to 2 -> 0.1 to 9",
        "mass: renamed from load",
        "kind.z: added",
        "batch size: 4 -> 5",
    ]


def test_a_plain_study_says_which_bounds_change(study):
    assert study.configure(bounds={"p1": (0, 0.5)}) == ["p1: range -inf to inf -> 0 to 0.5"]


def test_a_slip_in_the_parameters_gets_a_warning_and_can_be_amended(named, tmp_path):
    trial = named.ask(PROBE)
    with pytest.warns(RuntimeWarning, match="trial 10: b was run at 2250, far outside .* -3 to 3"):
        named.tell(trial, 1.0, [7], {"b": 2250})
    with pytest.warns(RuntimeWarning, match=r"trial 11: a was run at 1500.* 1 more"):
        named.add([(PROBE, [1500, 0], 2.0), (PROBE, [2500, 0], 3.0)])
    made = named.amend(trial, params={"b": 2.25}, outcomes={"width": None})
    assert made.changes == {"b": [2250, 2.25], "width": [7, None]}
    assert json.loads(json.dumps(named.amendments()[0]._asdict()))["changes"] == made.changes
    assert (len(made), named.amend(trial, params={"b": 2.25})) == (6, None)
    for number in (11, 12):
        named.amend(number, params=[number / 8, 0])
    assert named.tell(trial, 1.0, [7], {"b": 2250}) == "completed"  # a controller's repetition
    fresh = cmore.Study.create(tmp_path / "f.db", problem(), method="local", batch_size=4, seed=0)
    fresh.add((t.named_context, t.params, t.reward) for t in named.trials())
    assert [t.named["b"] for t in named.trials()][9] == 2.25
    assert same_policy(named.policy, fresh.policy)


def test_a_plain_study_checks_its_bounds_and_takes_its_first_outcomes_from_an_amendment(study):
    study.configure(bounds=[-1, 1])
    with pytest.warns(RuntimeWarning, match="p2 was run at 50"):
        study.amend(2, params={"p2": 50}, outcomes=[1, 2])
    study.amend(2, outcomes={"outcome1": 3})
    with pytest.raises(ValueError, match="outcomes: expected 2"):
        study.amend(3, outcomes=[1])
    assert (study.n_outcomes, list(list(study.trials())[1].outcomes)) == (2, [1, 3])


def test_results_that_change_places_during_a_relearning_are_each_learned_once(study):
    study.configure(batch_size=7)
    slow, *others = (study.ask([0.1 * i, 0]) for i in range(7))
    for trial in others[:5]:
        study.tell(trial, trial.id, in_order=True)

    def late(done, total):
        if done >= 16:
            ServedStudy(study.path).tell(slow, 0.0, in_order=True)

    study.configure(batch_size=2, progress=late)
    assert same_policy(study.policy, taught(optimizer(batch_size=2), study).policy)


@pytest.mark.parametrize("is_told", [True, False])
@pytest.mark.parametrize("is_learned", [True, False])
def test_a_trial_that_is_told_or_learned_while_it_is_being_amended(
    study, monkeypatch, is_told, is_learned
):
    """It is the last of its batch, and a worker gets in just before the amendment is stored."""
    worker = ServedStudy(study.path)
    worker.tell(worker.ask([0.5, 0.5]), -1.0)
    trial, transaction = worker.ask([0, 0.5]), amend.transaction
    if is_told:
        worker.tell(trial, -2.0)

    def overtaken(path, write=False):
        if write:
            worker.tell(trial, -2.0)
        if write and is_learned:
            worker.update()
        return transaction(path, write=write)

    monkeypatch.setattr(amend, "transaction", overtaken)
    assert study.amend(trial, drop=True).old_reward == -2
    assert study.status() == {"completed": 15, "pending": 0, "failed": 0, "updates": 3}
    assert same_policy(study.policy, taught(optimizer(), study).policy)
