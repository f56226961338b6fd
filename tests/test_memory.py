"""Logs, products that are long past, sister machines, survivors, and tasks in stages."""

import warnings

import numpy as np
import pytest

import cmore
from cmore.optimizers.surrogate import model_fit

TARGETS = [{"target": 1, "tolerance": 0.05}, {"target": -0.5, "tolerance": 0.05}]
MIXING = np.array([[1, 0.4], [-0.3, 0.8]])


def machine(params, contexts):
    return np.tanh(params / 2) * 2 @ MIXING + 0.3 * contexts[..., :1]


def test_a_product_is_not_forgotten_after_many_rows_of_another(monkeypatch):
    monkeypatch.setattr(model_fit, "MAX_FITTED", 60)
    goals = [{"target": 4, "tolerance": 0.2}, {"max": 140}]
    opt = cmore.GlobalCMORE([60], 22, 2, [10, 100], 0, outcomes=goals, batch_size=20)
    rng, products = np.random.default_rng(0), np.repeat(np.eye(2), [40, 160], axis=0)
    power = rng.uniform(10, 100, (200, 1))
    heat = power * products @ [[1], [0.6]]
    with warnings.catch_warnings(action="ignore"):  # the start is too hot for the first product
        opt.tell(products, power, outcomes=heat * [0.1, 2] + rng.normal([0, 40], 0.05, (200, 2)))
    np.testing.assert_allclose(opt.predict(np.eye(2))[:, 0], [40, 40 / 0.6], atol=2)


@pytest.mark.parametrize(("knobs", "trials"), [(lambda p: p + 0.3, 3), (lambda p: -p[:, ::-1], 14)])
def test_a_sisters_log_gives_a_head_start_and_a_wrong_one_is_outgrown(knobs, trials):
    opt, rng = cmore.GlobalCMORE([0, 0], 1, 3, seed=0, outcomes=TARGETS), np.random.default_rng(0)
    contexts = np.column_stack([rng.uniform(-1, 1, 90), np.ones(90), np.zeros(90)])
    params = rng.standard_normal((90, 2))
    opt.tell(contexts, params, outcomes=1.1 * machine(knobs(params), contexts) + 0.1)
    assert opt.batch_size > 1  # and yet each live trial is learned at once
    own = np.column_stack([rng.uniform(-1, 1, 20), np.zeros(20), np.ones(20)])
    for context in own[:trials]:
        opt.tell(context, tried := opt.ask(context), outcomes=machine(tried, context))
    misses = machine(opt.predict(own[:trials]), own[:trials]) - [1, -0.5]
    assert np.abs(misses).mean() < 0.1  # the start's is 0.75


@pytest.mark.filterwarnings("ignore:a reward is NaN")
def test_it_builds_on_a_lucky_survivor():
    opt = cmore.GlobalCMORE([0.5] * 4, 0.25, 0, [0, 1], seed=0)
    opt.tell(
        np.empty((4, 0)),
        [[0.4] * 4, [0.6] * 4, [0.8] * 4, [0.3, 0.7] * 2],
        [np.nan, np.nan, 1, np.nan],
    )
    while opt.rollouts < 48:
        params = opt.ask(np.empty((opt.due, 0)))
        opt.tell(params[:, :0], params, np.where(params.sum(axis=1) > 3, params[:, 0], np.nan))
    assert opt.failed < 24 and opt.predict([]).sum() > 3


def test_a_later_stage_is_learned_from_the_trials_in_which_the_first_worked():
    """A grip within 1.5 of the object lets the carry move it. Otherwise it stays where it is."""

    def outcomes(params, contexts):
        grip, carry = (params - contexts).T
        return np.column_stack([grip, np.where(abs(grip) < 1.5, carry, -np.diff(contexts)[:, 0])])

    goals, rng = [{"target": 0, "tolerance": 1}] * 2, np.random.default_rng(0)
    opt = cmore.GlobalCMORE([0, 20], 5, 2, seed=0, outcomes=goals)
    contexts = rng.uniform([-10, 10], [10, 30], (60, 2))
    for context in contexts[:35, None]:
        params = opt.ask(context)
        assert np.abs(params - [0, 20]).max() < 8 * 5
        opt.tell(context, params, outcomes=outcomes(params, context) + rng.normal(0, 0.1, 2))
    assert np.abs(outcomes(opt.predict(contexts[35:]), contexts[35:])).max() < 1.5


def test_a_parameter_that_is_fixed_later_is_still_learned_from(tmp_path):
    wide = {"low": 0, "high": 4}
    tables = {
        "params": {"a": wide, "b": wide},
        "outcomes": {"sum": {"target": 5, "tolerance": 0.1}},
    }
    study = cmore.Study.create(tmp_path / "s.db", cmore.Problem.from_dict(tables), batch_size=20)
    study.add([([], p, None, [p.sum()]) for p in np.random.default_rng(0).uniform(0, 4, (20, 2))])
    for value in (3.5, 1.5):
        tables["params"]["b"] = {"value": value}
        study.configure(problem := cmore.Problem.from_dict(tables))
        assert study.problem == problem
        np.testing.assert_allclose(study.predict([]), [5 - value, value], atol=0.05)
    assert study.forecast([], {"a": 1, "b": 3}).outcomes["sum"].mean == pytest.approx(4, abs=0.05)
    (row,) = study.answers().settings.tables[0].rows
    assert row.reward.value < 1  # tolerances; the start misses by 15
    study.export_policy(tmp_path / "policy.py")
    scope = {}
    exec((tmp_path / "policy.py").read_text("utf-8"), scope)
    assert scope["predict"]()["a"] == pytest.approx(study.predict([])[0], abs=1e-4)
