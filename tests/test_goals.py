"""Goals and ranges on outcomes, and the Pareto front, against closed forms."""

import runpy

import numpy as np
import pytest

import cmore


def learned(outcomes, measure, trials, n_params=1):
    bounds = [[0, 1]] * n_params
    opt = cmore.GlobalCMORE([0.5] * n_params, 0.25, 1, bounds, 0, outcomes=outcomes, batch_size=4)
    for contexts in np.random.default_rng(0).random((trials // 4, 4, 1)):
        params = opt.ask(contexts)
        opt.tell(contexts, params, outcomes=np.column_stack(measure(*params.T, contexts[:, 0])))
    return opt


@pytest.mark.parametrize(("goal", "sign"), [("maximize", -1), ("minimize", 1)])
def test_a_lone_goal_needs_no_reward_and_is_forecast_in_its_own_units(goal, sign):
    opt = learned([{"goal": goal}], lambda x, c: [700 + sign * 50 * (x - 0.6 * c) ** 2], 24)
    np.testing.assert_allclose(opt.predict([[0.2], [0.9]]), [[0.12], [0.54]], atol=0.05)
    assert opt.forecast([0.5], [0.8]).outcomes["outcome0"].mean == pytest.approx(
        700 + sign * 12.5, abs=1.5
    )


def test_the_least_cost_lies_at_the_edge_of_a_range():
    goals = [{"goal": "minimize"}, {"target": [80, np.inf], "tolerance": 1}]
    opt = learned(goals, lambda x, c: [1 + x, 60 + 50 * x - 15 * c], 24)
    contexts = np.array([[0.2], [0.8]])
    np.testing.assert_allclose(opt.predict(contexts), 0.4 + 0.3 * contexts, atol=0.03)


def test_a_window_costs_nothing_inside_it():
    goals = [{"target": [0.1, 0.9], "tolerance": 0.02}, {"target": 0.8, "tolerance": 0.1}]
    assert learned(goals, lambda x, c: [x, x], 16).predict([0.5]) == pytest.approx(0.8, abs=0.02)


def bowls(x, y, c):
    """The front is x from 0.2 to 0.8, with y = c / 2 + 1 / 4."""
    return [(x - at) ** 2 + (y - c / 2 - 0.25) ** 2 for at in (0.2, 0.8)]


def test_tolerances_weigh_two_goals():
    goals = [{"goal": "minimize", "tolerance": tolerance} for tolerance in (0.01, 0.03)]
    best = (0.2 / 0.01 + 0.8 / 0.03) / (1 / 0.01 + 1 / 0.03)
    np.testing.assert_allclose(learned(goals, bowls, 32, 2).predict([0.5]), [best, 0.5], atol=0.04)


def test_the_front_is_the_true_one_and_predict_is_its_middle(tmp_path):
    opt = learned({"a": {"goal": "minimize"}, "b": {"goal": "minimize"}}, bowls, 32, 2)
    front = opt.front([0.8])
    x, y = np.transpose([each.params for each in front])
    np.testing.assert_allclose([x[0], x[-1]], [0.2, 0.8], atol=0.07)
    assert np.abs(y - 0.65).max() < 0.05 and 0 < np.diff(x).min() < np.diff(x).max() < 0.12
    expected = [each.outcomes["a"].mean for each in front]
    np.testing.assert_allclose(expected, bowls(x, y, 0.8)[0], atol=0.02)
    np.testing.assert_allclose(middle := opt.predict([0.8]), [0.5, 0.65], atol=0.05)
    opt.policy.save(tmp_path / "p.py")
    act = runpy.run_path(str(tmp_path / "p.py"))["predict"]
    np.testing.assert_allclose(act([0.8]), middle, atol=1e-5)


def test_the_front_stays_inside_a_limit():
    goals = [{"goal": "maximize"}, {"goal": "minimize", "max": 0.64}]
    opt = learned(goals, lambda x, c: [x, x**2], 28)
    x = [each.params[0] for each in opt.front([0.5])]
    assert min(x) < 0.45 and 0.7 < max(x) < 0.8


def test_a_front_needs_two_goals():
    with pytest.raises(ValueError, match="at least two outcomes with a goal"):
        cmore.GlobalCMORE([0], 1, 1, outcomes=[{"goal": "maximize"}, {}]).front([0])
