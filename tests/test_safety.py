"""What keeps a machine inside its limits, and what is said where nothing is known to."""

import runpy
import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from test_planner import GRID, LIMIT, heat, heater, new, run

import cmore
from cmore.policy.network import controller

pytestmark = pytest.mark.filterwarnings("ignore:the start breaks the limit")


def exported(policy, folder):
    policy.save(folder / "policy.py")
    return runpy.run_path(folder / "policy.py")["predict"]


def heard(predict, context):
    """The parameters, and the text of each warning."""
    with warnings.catch_warnings(record=True, action="always") as said:
        return predict(context), [str(each.message) for each in said]


@pytest.mark.parametrize("limit", [{"min": -3}, {"min": -3, "max": 5}])
def test_a_min_is_approached_from_above(limit):
    opt = new([limit])
    params, contexts = run(opt, 35, lambda p, c: (p.mean(axis=1), -heat(p, c)))
    assert heat(params, contexts).max() < 3
    assert 2.5 < heat(opt.predict(GRID), GRID).mean() < heat(opt.predict(GRID), GRID).max() < 3


def test_each_target_is_read_from_its_own_column_of_the_context():
    goals = [{"target": {"context": j}, "tolerance": 0.05} for j in (2, 1)]
    opt, rng = cmore.GlobalCMORE([0, 0], 1, 3, seed=0, outcomes=goals), np.random.default_rng(0)
    for context in rng.uniform(-1, 1, (15, 3)):
        opt.tell(context, params := opt.ask(context), outcomes=params)
    np.testing.assert_allclose(opt.predict([0.7, -0.5, 0.2]), [0.2, -0.5], atol=0.03)


def test_no_draw_jumps_over_a_cliff_that_no_model_can_foresee():
    opt = new([{"max": 100}])
    params, _ = run(opt, 25, lambda p, c: (p.mean(axis=1), 0 * c))
    gaps = [np.linalg.norm(params[:i] - params[i], axis=1).min() for i in range(1, 25)]
    assert 0.2 < max(gaps) <= 0.4 * 2**0.25


def objective_after(rows, scale=1.0):
    """Of a machine that was run at `rows` of two parameters and a context, and has a limit."""
    opt = cmore.GlobalCMORE([0, 0], 1, 1, seed=0, outcomes=[{"max": scale}], batch_size=len(rows))
    opt.tell(rows[:, 2:], rows[:, :2], rows[:, 0], scale * np.sin(rows).sum(axis=1, keepdims=True))
    return controller(opt.policy).objective()


def test_how_far_a_setting_is_past_a_limit_does_not_depend_on_the_unit():
    rows, (x, u) = np.random.default_rng(0).normal(size=(20, 3)), (np.eye(2) * 3, np.eye(2, 1))
    mean, std = objective_after(rows).excess(x, u)
    np.testing.assert_allclose(objective_after(rows, 50).excess(x, u), [mean, std], rtol=0.02)
    assert std.min() > 0.01


def test_a_setting_is_trusted_only_if_its_nearest_trial_was_safe():
    rng = np.random.default_rng(0)
    objective, rows = objective_after(rng.normal(size=(40, 3))), rng.normal(size=(300, 3))
    safe, unsafe = objective.model.safe, objective.model.unsafe
    weights = [1, 1, 0.5]  # the context counts half
    to_safe, to_unsafe = (cdist(rows * weights, each * weights).min(1) for each in (safe, unsafe))
    is_near = cdist(rows[:, :2], safe[:, :2]).min(axis=1) <= 0.4 * 2**0.25
    assert (is_near & (to_unsafe < to_safe)).sum() > 10
    trusted = objective.is_trusted(rows[:, :2], rows[:, 2:])
    np.testing.assert_array_equal(trusted, is_near & (to_safe <= to_unsafe))


def test_an_export_before_any_trial_gives_the_start(tmp_path):
    assert exported(new(LIMIT).policy, tmp_path)([1]).tolist() == [0.5, 0.5]


@pytest.fixture(scope="module")
def switched():
    """Trained with the second sensor always at 0.5, so nothing shows what another value does."""
    opt = cmore.GlobalCMORE([0.5, 0.5], 1, 2, [0, 4], seed=0, outcomes=LIMIT)
    for load in np.random.default_rng(0).random(25):
        params = opt.ask([load, 0.5])
        opt.tell([load, 0.5], params, *heater(params[None], load))
    return opt


def test_the_model_judges_a_context_just_outside_those_seen(switched):
    params, said = heard(switched.predict, [1.2, 0.5])
    assert not said and params.mean() > 0.6 and heat(params[None], 1.2) < 3


def test_where_it_cannot_judge_it_gives_the_start_and_says_so(switched, tmp_path):
    network = cmore.imitate([[0, 0], [1, 1]], [[3, 3], [3, 3]], sigma=1)
    trained = cmore.GlobalCMORE.from_policy(network).policy.layers
    policy = switched.policy  # whose network is made to propose something else than the start
    policy = type(policy)(**vars(policy) | {"layers": trained, "start_layers": policy.layers})
    for predict in (policy.predict, exported(policy, tmp_path)):
        params, (message,) = heard(predict, [0.5, 0.6])
        assert params.tolist() == [0.5, 0.5]
        assert message.startswith("this is the start, as the context's c1 is outside")
    assert policy.sample([0.5, 0.6], 0).tolist() == [0.5, 0.5]
    assert not switched.forecast([0.5, 0.6]).is_safe


def test_with_no_safe_setting_known_it_gives_the_safest_and_says_so(tmp_path):
    rng, opt = np.random.default_rng(0), new([{"max": 1}], mean=(1.2, 1.2), batch_size=30)
    params, contexts = rng.uniform(1, 2, (30, 2)), rng.random((30, 1))
    opt.tell(contexts, params, *heater(params, contexts))
    for predict in (opt.predict, exported(opt.policy, tmp_path)):
        found, (message,) = heard(predict, [0.5])
        assert heat(found[None], 0) <= min(heat(params, 0).min(), 2 * 1.2**2) + 0.05
        assert message.startswith("no setting is known to keep the limit on outcome0")
    assert not opt.forecast(0.5).is_safe
    assert "may break that limit" in opt.suggest(0.5).reason


@pytest.mark.parametrize("reading", [9, np.inf])
def test_a_violation_is_learned_before_its_batch_is_full(reading):
    opt = new(LIMIT, batch_size=4)
    run(opt, 24, heater)
    best = opt.predict(0.5)
    opt.tell(0.5, best, best.mean(), [reading])
    assert opt.due == 3 and not opt.forecast(0.5, best).is_safe
    assert np.abs(opt.policy.sample(np.full((9, 1), 0.5), 0) - best).max(axis=1).min() > 0.01


def test_learning_ahead_leaves_no_mark_on_the_update():
    opt, twin = new(LIMIT, batch_size=4), new(LIMIT, batch_size=4)
    for contexts in np.random.default_rng(0).random((5, 4, 1)):
        params = opt.ask(contexts)
        twin.ask(contexts)
        opt.tell(contexts, params, *heater(params, contexts))
        for row in zip(contexts, params, *heater(params, contexts), strict=True):
            twin.tell(*row)
    np.testing.assert_array_equal(opt.predict(GRID), twin.predict(GRID))
    assert opt.history == twin.history


def test_a_parameter_with_coarse_steps_moves_under_a_limit():
    goals = [{"target": 4, "tolerance": 0.1}, {"max": 1000}]
    opt = cmore.GlobalCMORE([2], 1.25, 1, [1, 6], 0, outcomes=goals, steps=1, batch_size=1)
    run(opt, 20, lambda p, c: (None, np.hstack([p, 10 + 5 * p])))
    assert opt.predict(0.5).tolist() == [4]


def test_a_limit_that_is_measured_now_and_then_does_not_stall_it():
    opt = new(LIMIT)
    params, contexts = run(
        opt, 39, lambda p, c: (p.mean(axis=1), heat(p, c) * (np.nan if opt.rollouts % 3 else 1))
    )
    assert heat(params, contexts).max() < 3 and opt.predict(0.5).mean() > 0.8


def test_a_target_out_of_reach_is_reported_and_no_parameter_runs_away():
    opt = cmore.GlobalCMORE([0], 1, 1, seed=0, outcomes={"fill": {"target": 3, "tolerance": 0.1}})
    params, _ = run(opt, 40, lambda p, c: (None, np.tanh(p)))
    found, (message,) = heard(opt.predict, 0.5)
    assert "miss the target of fill" in message
    assert found[0] > 1.5 and params.max() < 10
