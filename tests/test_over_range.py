"""An infinite outcome is a violation beyond a limit, and elsewhere is not measured."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import cmore
from cmore.protocol import requests
from cmore.report.watch import render_watch

INF = math.inf
OUTCOMES = {"depth": {"target": 2, "tolerance": 0.5, "min": 0}, "peak": {"max": 334}}


def problem(outcomes=OUTCOMES):
    params = {"current": {"low": 100, "high": 300, "start": 150}}
    return cmore.Problem.from_dict({"params": params, "outcomes": outcomes})


def create(path):
    return cmore.Study.create(path, problem(), batch_size=100, seed=0)


@pytest.fixture
def study(tmp_path):
    return create(tmp_path / "s.db")


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def results(study):
    return [(t.status, *t.named_outcomes.values(), t.violations) for t in study.trials()]


@pytest.mark.parametrize("peak", [INF, np.float32("inf"), "inf", " +Infinity"])
def test_a_tell_keeps_it_as_a_violation_and_may_be_repeated(study, peak):
    trial = study.ask([])
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="peak was inf, above its max of 334"):
            study.tell(trial, outcomes={"depth": 2, "peak": peak})
    assert results(study) == [("completed", 2, INF, ("peak",))]


@pytest.mark.filterwarnings("ignore")
def test_a_bound_on_a_limit_breaks_it_only_if_it_points_beyond(study, tmp_path):
    rows = [("2", ">334"), ("2", "<334"), ("<0", "300"), (">0", ">340")]
    for row in rows:
        study.tell(study.ask([]), outcomes=list(row))
    log = tmp_path / "log.csv"
    log.write_text("current,depth,peak\n" + "".join(f"120,{a},{b}\n" for a, b in rows))
    study.add(log)
    right = [(2, INF, ("peak",)), (2, 334, ()), (-INF, 300, ("depth",)), (0, 340, ("peak",))]
    assert [row[1:] for row in results(study)] == right * 2


def test_on_a_side_with_no_limit_it_is_not_measured(study):
    with pytest.warns(UserWarning, match="depth was inf, and has no max: .* not measured"):
        study.tell(study.ask([]), outcomes=["inf", 300])
    with pytest.warns(UserWarning, match="peak was -inf, and has no min"):
        study.amend(1, outcomes={"depth": 1, "peak": -INF})
    with pytest.warns(UserWarning, match="peak was -inf, and has no min"):
        study.add([([], [120], None, [3, -INF])])
    assert results(study) == [("completed", 1, None, ()), ("completed", 3, None, ())]


def test_without_a_problem_file_the_limits_are_the_optimisers(tmp_path):
    optimizer = cmore.GlobalCMORE([0], 1, 0, outcomes=[{"max": 1}, {}], batch_size=100, seed=0)
    study = cmore.Study.create(tmp_path / "s.db", optimizer)
    with pytest.warns(UserWarning, match="outcome1 was inf"):
        study.tell(study.ask([]), 0.0, [INF, INF])
    assert next(study.trials()).named_outcomes == {"outcome0": INF, "outcome1": None}


@pytest.mark.filterwarnings("ignore:trial 1")
def test_the_shell_and_the_pipe_reply_in_valid_json(cli, study):
    study.ask([])
    cli("tell", "s.db", "--trial", 1, "--outcomes", "depth=2,peak=inf")
    made = strict_json(cli("amend", "s.db", "--trial", 1, "--outcomes", "depth=-inf").out)
    assert made["changes"] == {"depth": [2, "-inf"]}
    assert strict_json(cli("amend", "s.db", "--list").out) == made
    status = strict_json(cli("status", "s.db", "--json").out)
    assert (status["violations"], status["outcomes"]["peak"]["recent"]) == (1, ["inf"])
    assert "Trial 1 had depth over range" in cli("status", "s.db").out
    reply = requests.answer(study, "amend", {"trial": 1, "outcomes": {"peak": 300}})
    assert strict_json(json.dumps(reply))["amendment"]["changes"] == {"peak": ["inf", 300]}


@pytest.mark.filterwarnings("ignore:trial 1")
@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_a_log_and_an_export_keep_it(cli, study, name):
    Path("log.csv").write_text("current,depth,peak,status\n120,2,INF,\n130,-inf,,\n140,,inf,fail\n")
    cli("import", "s.db", "log.csv")
    cli("export", "s.db", "--trials", name)
    assert strict_json(cli("import", "s.db", name).out)["imported"] == 0
    other = create("other.db")
    cli("import", "other.db", name)
    expected = [
        ("completed", 2, INF, ("peak",)),
        ("completed", -INF, None, ("depth",)),
        ("failed", None, INF, ("peak",)),
    ]
    assert results(study) == results(other) == expected
    if name.endswith("xlsx"):
        assert openpyxl.load_workbook(name).active["E2"].value == "inf"


@pytest.mark.parametrize("first_over_range", [100, 240])
def test_the_answers_count_it_and_stay_finite(study, first_over_range):
    rng = np.random.default_rng(0)
    currents = rng.uniform(100, 300, 30)
    is_over = currents > first_over_range
    depths = np.where(currents < 115, -INF, currents / 100 + rng.normal(0, 0.05, 30))
    peaks = np.where(is_over, INF, currents + rng.normal(0, 2, 30))
    with pytest.warns(RuntimeWarning, match="broke a limit"):
        study.add([([], [c], None, rest) for c, *rest in zip(currents, depths, peaks, strict=True)])
    answers = study.answers()
    report = strict_json(json.dumps(answers.to_dict()))["outcomes"]
    assert report["violations"] == np.sum(is_over | (currents < 115))
    assert report["outcomes"]["peak"]["missing"] == 0 and math.isfinite(report["cost"])
    assert answers.stopping.verdict != "stop" and "nan" not in str(answers).split()
    assert "over range" in render_watch(study)


def test_it_is_no_violation_once_the_limit_is_taken_out(study):
    with warnings.catch_warnings(action="ignore"):
        study.tell(study.ask([]), outcomes=[2, INF])
    study.configure(problem(OUTCOMES | {"peak": {}}))
    assert strict_json(json.dumps(requests.answer(study, "status", {})))["violations"] == 0
