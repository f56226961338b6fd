"""Targets, limits, steps and constraints in a bare GlobalCMORE, on machines with known optima."""

import runpy
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

import cmore
from cmore.optimizers.surrogate import strategy
from cmore.policy.sqp import damped_steps

GRID = np.linspace(0.05, 0.95, 10)[:, None]
LIMIT = [{"max": 3}]


def new(outcomes, mean=(0.5, 0.5), **options):
    return cmore.GlobalCMORE(mean, 1, 1, [0, 4], outcomes=outcomes, **{"seed": 0} | options)


def run(opt, rollouts, machine, noise=0.01):
    """The parameters and the contexts of so many more rollouts."""
    rng, tried, end = np.random.default_rng(opt.rollouts + 1), [], opt.rollouts + rollouts
    while opt.rollouts < end:
        contexts = rng.random((min(opt.due, end - opt.rollouts), 1))
        params = opt.ask(contexts)
        rewards, outcomes = machine(params, contexts)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "a reward is NaN")
            opt.tell(contexts, params, rewards, outcomes + rng.normal(0, noise, outcomes.shape))
        tried.append(np.hstack([params, contexts]))
    return np.split(np.vstack(tried), [-1], axis=1)


def heat(params, contexts):
    return 2 * np.mean(params**2, axis=1, keepdims=True) + contexts


def heater(params, contexts):
    """Under a heat of 3, the best parameters are all √((3 − context) / 2)."""
    return params.mean(axis=1), heat(params, contexts)


def closed(opt):
    best = np.sqrt((3 - GRID) / 2).mean()
    return (opt.predict(GRID).mean() - 0.5) / (best - 0.5)


@pytest.fixture(scope="module")
def heated():
    opt = new(LIMIT)
    return opt, run(opt, 50, heater)


def test_it_starts_at_the_start_and_reaches_the_limit_without_breaking_it(heated):
    opt, (params, contexts) = heated
    np.testing.assert_array_equal(params[:3], 0.5)
    assert heat(params, contexts).max() < 3
    assert heat(opt.predict(GRID), GRID).max() < 3
    assert closed(opt) > 0.85


def test_the_exported_module_plans_alike(heated, tmp_path):
    policy, contexts = heated[0].policy, [[0.1], [0.8], [1.2]]
    policy.save(tmp_path / "policy.py")
    predict = runpy.run_path(tmp_path / "policy.py")["predict"]
    np.testing.assert_allclose(list(map(predict, contexts)), policy.predict(contexts), atol=1e-4)


def test_a_policy_that_is_taken_over_keeps_its_limits(heated):
    opt = cmore.GlobalCMORE.from_policy(heated[0].policy, seed=1)
    assert heat(*run(opt, 12, heater)).max() < 3


def test_a_target_from_the_context_is_met_in_15_rollouts_with_no_reward():
    def machine(params, contexts):
        return None, np.column_stack([np.log1p(params[:, 0]), params.sum(axis=1)])

    opt = new([{"target": {"context": 0}, "tolerance": 0.1}, {"target": 3, "tolerance": 0.1}])
    run(opt, 15, machine)
    best = np.hstack([np.expm1(GRID), 3 - np.expm1(GRID)])
    assert np.abs(opt.predict(GRID) - best).mean() < 0.1


def test_one_mistyped_outcome_spoils_nothing():
    opt = new([{"target": 2, "tolerance": 0.1}, {"max": 9}], mean=[1])
    opt.tell(0.5, [1], outcomes=[1e6, -1e6])
    run(opt, 20, lambda params, contexts: (None, np.hstack([params, params])))
    np.testing.assert_allclose(opt.predict(GRID[2:-2]), 2, atol=0.05)


def test_a_miss_of_one_tolerance_weighs_as_much_as_one_of_reward():
    """Reward less cost is −(p − 3)² − |p − 1| / 0.5, whose maximum is at 2."""
    opt = new([{"target": 1, "tolerance": 0.5}], mean=[1])
    run(opt, 25, lambda params, contexts: (-((params[:, 0] - 3) ** 2), params))
    np.testing.assert_allclose(opt.predict(GRID), 2, atol=0.1)


def test_a_target_beyond_a_limit_is_approached_from_inside():
    opt = new([{"target": 5, "tolerance": 0.1, "max": 3}])
    assert heat(*run(opt, 30, lambda p, c: (None, heat(p, c)))).max() < 3
    assert 2.5 < heat(opt.predict(GRID), GRID).min() < heat(opt.predict(GRID), GRID).max() < 3


def test_an_unsafe_start_is_reported_and_left():
    opt = new(LIMIT, mean=(1.6, 1.6))
    with pytest.warns(RuntimeWarning, match="start breaks the limit"):
        run(opt, 25, heater)
    assert opt.history[-1].unsafe_start == (0,)
    assert heat(opt.predict(GRID), GRID).max() < 3
    assert np.mean(heat(*run(opt, 10, heater)) > 3) <= 0.1


@pytest.mark.parametrize("silence", ["failure", "missing outcome"])
def test_where_nothing_is_measured_is_not_taken_as_safe(silence):
    """The limit is far off, but past a mean of 1 the machine trips."""

    def machine(params, contexts):
        rewards, outcomes = heater(params, contexts)
        outcomes[rewards > 1] = np.nan
        return np.where((rewards > 1) & (silence == "failure"), np.nan, rewards), outcomes

    opt = new([{"max": 9}])
    params, _ = run(opt, 80, machine)
    assert np.mean(params[40:].mean(axis=1) > 1) < 0.2
    assert 0.7 < opt.predict(GRID).mean(axis=1).min() < opt.predict(GRID).mean(axis=1).max() < 1.03


def test_a_start_at_its_limit_is_not_stuck_there():
    """No defect is allowed, and the start has none; or its heat is the limit but for noise."""
    opt = new([{"max": 0}])
    run(opt, 25, lambda p, c: (p.mean(axis=1), 1.0 * (heat(p, c) > 9)), noise=0)
    assert opt.predict(0.5).mean() > 1
    opt = new([{"max": 0.52}])
    with warnings.catch_warnings(action="ignore"):
        run(opt, 30, lambda p, c: (p[:, 1], p[:, :1]), noise=0.05)
    assert opt.predict(0.5)[0] < 0.52 < 1 < opt.predict(0.5)[1]


def test_a_limit_that_is_never_measured_keeps_it_at_the_start():
    params, _ = run(new(LIMIT), 12, lambda p, c: (p[:, 0] + c[:, 0], np.full((len(p), 1), np.nan)))
    np.testing.assert_array_equal(params, 0.5)


def test_a_mixture_on_a_grid_is_never_left_and_its_best_point_is_found():
    mixture = {"steps": 0.05, "constraints": [{"sum": [1, 1, 1], "equals": 1}]}
    targets = [{"target": 0.15, "tolerance": 0.01}, {"target": 1.1, "tolerance": 0.01}]
    opt = cmore.GlobalCMORE([0.4, 0.3, 0.3], 0.25, 1, [0, 1], 0, outcomes=targets, **mixture)
    params, _ = run(opt, 15, lambda p, c: (None, p @ [[1, 0], [0, 1], [0, 2]]), noise=0.001)
    np.testing.assert_allclose(params.sum(axis=1), 1)
    np.testing.assert_allclose(params * 20, np.rint(params * 20), atol=1e-12)
    assert opt.predict(0.5).tolist() == [0.15, 0.6, 0.25]


@pytest.mark.parametrize("network_leads", [False, True])
@pytest.mark.slow
def test_limits_hold_with_20_parameters_and_700_rollouts(monkeypatch, network_leads):
    monkeypatch.setattr(strategy, "MAX_UNEXPLAINED", 0 if network_leads else np.inf)
    opt = new(LIMIT, mean=[0.5] * 20)
    assert np.mean(heat(*run(opt, 700, heater)) > 3) < 0.005
    assert opt._state.network_leads == network_leads
    assert heat(opt.predict(GRID), GRID).max() < 3
    assert closed(opt) > 0.75


def test_a_checkpoint_goes_on_alike(tmp_path):
    opt = new(LIMIT)
    run(opt, 6, heater)
    opt.save(tmp_path / "run.npz")
    loaded = cmore.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(run(loaded, 4, heater)[0], run(opt, 4, heater)[0])


@pytest.mark.parametrize(
    ("outcomes", "told", "message"),
    [
        (LIMIT, {"outcomes": [1]}, "no outcome has a target"),
        (LIMIT, {"rewards": 1, "outcomes": [1, 2]}, r"expected shape \(1, 1\)"),
        (LIMIT, {"rewards": 1, "outcomes": {"heat": 1}}, "declared in a list"),
        ([{"target": 1, "tolerance": 1}], {}, "expected the measurements"),
    ],
)
def test_an_incomplete_tell_is_refused(outcomes, told, message):
    opt = new(outcomes)
    with pytest.raises(ValueError, match=message):
        opt.tell(0.5, [1, 1], **told)
    assert opt.rollouts == 0


def test_a_damped_step_solves_its_quadratic_program():
    rng = np.random.default_rng(0)
    gradient, root, rows = (rng.standard_normal(shape) for shape in (4, (4, 2), (3, 4)))
    hessian, slack = root @ root.T, np.array([0.02, -0.1, 0.05])
    metric = hessian + np.linalg.norm(gradient) / 2 * np.eye(4)
    best = minimize(
        lambda d: gradient @ d + d @ metric @ d / 2,
        np.zeros(4),
        constraints={"type": "ineq", "fun": lambda d: slack - rows @ d},
        tol=1e-12,
    ).x
    step = damped_steps(gradient[None], hessian[None], rows[None], slack[None], np.array([2.0]))
    np.testing.assert_allclose(step[0, 0], best, atol=1e-3)
