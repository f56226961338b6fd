"""See the machine: what the report and the page show of the model."""

import numpy as np
import pytest

import cmore
from cmore.answers.accuracy import accuracy
from cmore.answers.responses import Responses
from cmore.answers.sample import take_sample
from cmore.report import machine
from cmore.report.chart import Chart, usual_range
from cmore.study.view import consult

TABLES = {
    "params": {
        "a": {"low": 0, "high": 1},
        "idle": {"low": 0, "high": 1},
        "tip": {"choices": [*"xyz"]},
    },
    "context": {"load": {}},
    "outcomes": {"depth": {"target": "load", "tolerance": 0.1}},
}


def depth(a, tip, load):
    return 4 * a + (tip == "y") + 2 * load


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A log of 40 trials, and then six that were asked for, one of which ran another setting."""
    path, rng = tmp_path_factory.mktemp("machine") / "s.db", np.random.default_rng(0)
    study = cmore.Study.create(path, cmore.Problem.from_dict(TABLES), batch_size=20, seed=0)
    rows = zip(*rng.uniform(size=(3, 40)), "xyz" * 14, strict=False)
    study.add(([load], [a, b, tip], None, [depth(a, tip, load)]) for a, b, load, tip in rows)
    for trial in study.ask_batch([[0.5]] * 6):
        ran = trial.named | ({"a": 0.125} if trial.id == 43 else {})
        study.tell(trial, outcomes=[depth(ran["a"], ran["tip"], 0.5)], params=ran)
    return study


def read(study):
    view, rng = consult(study.path, None, lambda view: view), np.random.default_rng(0)
    ((quantity, stored),) = machine._quantities(study, view)
    return view, take_sample(view, rng), quantity, stored


def test_shares_and_slices_follow_the_machine(study):
    view, sample, quantity, _ = read(study)
    responses = Responses(view, sample, np.random.default_rng(0))
    response, load = responses.of(quantity), responses.probe.named_typical["load"]
    a, _, tip = sample.fitted.params.T
    variances = {
        "a": 16 * a.var(),
        "load": 4 * sample.fitted.readings.var(),
        "tip": np.var(tip == 1),
    }
    expected = {name: each / sum(variances.values()) for name, each in variances.items()}
    assert response.shares == pytest.approx(expected | {"idle": 0}, abs=0.1)
    along_a, _, along_tip = response.slices
    assert response.spec.target == pytest.approx(load) and along_tip.values == [*"xyz"]
    assert along_a.band[:, 0] == pytest.approx(
        depth(np.array(along_a.values), along_tip.best, load), abs=0.1
    )
    forecast = study.forecast([load], {"tip": "y"}).outcomes["depth"]
    assert along_tip.band[1] == pytest.approx(forecast, abs=0.01)


def test_predictions_are_checked_only_on_trials_that_the_model_had_not_seen(study):
    view, sample, quantity, stored = read(study)
    found, trials = accuracy(quantity, stored, sample), list(study.trials())
    assert view.numbers[found.rows].tolist() == [41, 42, 44, 45, 46]
    assert found.band[0] == pytest.approx(trials[40].forecast.outcomes["depth"])

    noise = quantity._replace(values=np.random.default_rng(0).normal(size=46))
    held_out = accuracy(noise, np.nan * stored, sample)
    changed = noise.values.copy()
    changed[held_out.rows] += 5
    again = accuracy(noise._replace(values=changed), np.nan * stored, sample)
    assert not held_out.was_stored and again.band == pytest.approx(held_out.band)


@pytest.mark.parametrize("n", [5, 30, 3000])
def test_one_wild_value_does_not_flatten_a_plot(n):
    values, numbers = np.append(np.linspace(2, 3, n), 214), np.arange(n + 1)
    chart = Chart((4, 3))
    chart.span("y", *usual_range(values))
    chart.trials(numbers, numbers, values, list(map(str, values)))
    *usual, wild = chart.plot("depth").points
    assert np.ptp([point.y for point in usual]) > 60
    assert (wild.trial, wild.text) == (n, "214.0") and 0 < wild.y < usual[-1].y
