"""What the page says of settings, values and messages."""

import math

import numpy as np
import pytest

import cmore
from cmore.server import fields, outdated, wording
from cmore.server.proportions import Proportions
from cmore.server.rendering import render
from cmore.server.views import trial
from cmore.study.served import ServedStudy

RANGE = {"low": 0, "high": 10}


@pytest.mark.parametrize(
    ("a", "most", "said"),
    [
        (RANGE | {"step": 0.1}, 3.3, []),
        ({"low": 0, "high": 2}, 9, ["a must now be at least 0, at most 2."]),
        (RANGE | {"step": 0.5}, 9, ["a must now be in steps of 0.5 from 0."]),
        (RANGE | {"integer": True}, 9, ["a must now be a whole number."]),
        ({"value": 2}, 9, ["a must now be 2."]),
        (RANGE, 3, ["The settings must now meet total: a + b <= 3."]),
    ],
)
def test_each_kind_of_rule_can_outdate_a_pending_trial(a, most, said):
    constraints = {"total": {"sum": ["a", "b"], "max": most}}
    problem = cmore.Problem.from_dict({"params": {"a": a, "b": RANGE}, "constraints": constraints})
    assert list(outdated.conflicts(problem, np.array([2.2, 1.1]), None)) == said


def test_a_pending_trial_outside_new_bounds_is_no_longer_to_be_set(tmp_path):
    study = ServedStudy(cmore.Study.create(tmp_path / "s.db", cmore.CMORE([8], 0.1, 1)).path)
    study.ask([0])

    rest = {
        "form": fields.context_form(study.problem),
        "ratios": None,
        "picture": None,
        "version": 0,
    }

    def view():
        problem, shown = trial.read(study, 1)
        html = render("trial.html", **shown, problem=problem, **rest).body
        return trial.version(shown), html.decode()

    version, before = view()
    study.configure(bounds=[[0, 2]])
    later, after = view()
    assert later != version and "Set the machine to" in before
    assert "p0 must now be at least 0, at most 2." in after and "Set the machine to" not in after


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.000012345678, "-0.000012345678"), (1 / 3, "0.333333"), (True, "true"), (None, "–")],
)
def test_a_value_reads_as_it_was_entered(value, text):
    assert fields.value_text(value) == text


@pytest.mark.parametrize(
    ("message", "text"),
    [
        ("context 'pH': expected a number", "pH: expected a number"),
        ("trial 1: drop it with `cmore amend --drop`", "Trial 1: drop it in the Trials view"),
        ("<p><code>cmore predict</code> gives more", "<p>The Look up view gives more"),
        ("pH needs `cmore configure`", "pH needs `cmore configure`"),
    ],
)
def test_a_message_names_the_views_and_keeps_the_users_names(message, text):
    assert wording.for_page(message) == text


def test_before_any_picture_only_one_that_lies_the_other_way_is_unusual():
    expected = [Proportions().expected(shape) for shape in ((48, 64), (64, 48), (64, 64))]
    assert expected == [(1, math.inf), (0, 1), (0, math.inf)]
