"""The global reward models, against finite differences, closed forms and scikit-learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from cmore.models.base import TrainingData
from cmore.models.ensemble import MEMBERS, Ensemble
from cmore.models.gp import process
from cmore.models.gp.kernel import Kernel, prior_variances
from cmore.models.gp.likelihood import MIN_NOISE, log_likelihood
from cmore.models.gp.posterior import Posterior
from cmore.models.networks.factored import FactoredModel
from cmore.models.networks.mlp import AdamState, forward, random_layers, with_inputs, with_outputs
from cmore.models.networks.two_tower import TwoTowerModel, random_towers, tower_scores
from cmore.models.quadratic.exact import ExactQuadratic
from cmore.models.quadratic.peak import SinglePeak
from cmore.models.warp import RewardWarp
from cmore.optimizers.surrogate.crashes import survivors


def differences(function, at, step=1e-6):
    """The gradient of a scalar function, by central differences."""
    nudges = step * np.eye(at.size).reshape(-1, *at.shape)
    return np.reshape([function(at + d) - function(at - d) for d in nudges], at.shape) / (2 * step)


def check_along_a_direction(loss, arrays, gradients, rng):
    for i, (array, gradient) in enumerate(zip(arrays, gradients, strict=True)):
        way = rng.standard_normal(array.shape)
        up, down = (loss([*arrays[:i], array + h * way, *arrays[i + 1 :]]) for h in (1e-6, -1e-6))
        assert np.vdot(gradient, way) == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-7)


def perturbed(layers, rng):
    return [array + 0.02 * rng.standard_normal(array.shape) for array in layers]


def test_a_networks_gradients():
    rng = np.random.default_rng(0)
    layers = perturbed(random_layers([3, 5, 4, 2], 1, rng, (2,)), rng)
    x, top = rng.standard_normal((2, 6, 3)), rng.standard_normal((2, 6, 2))
    in_layers, in_x = forward(layers, x)[1](top)

    def loss(arrays):
        return np.vdot(forward(arrays[:-1], arrays[-1])[0], top)

    check_along_a_direction(loss, [*layers, x], [*in_layers, in_x], rng)


def test_a_network_rewritten_for_other_units_is_the_same_function():
    rng = np.random.default_rng(0)
    layers, x = perturbed(random_layers([3, 5, 5, 3], 1, rng), rng), rng.standard_normal((6, 3))
    a, b, (c, d) = *rng.standard_normal((2, 3, 3)), rng.standard_normal((2, 3))
    rewritten = with_outputs(with_inputs(layers, a, c), b, d)
    np.testing.assert_allclose(forward(rewritten, x)[0], forward(layers, x @ a + c)[0] @ b + d)


def test_adam_finds_the_least_squares_solution():
    rng = np.random.default_rng(0)
    a, y = rng.standard_normal((20, 3)), rng.standard_normal((20, 1))
    start = AdamState.start([np.zeros((3, 1))])
    found = start.trained(lambda w: [a.T @ (a @ w[0] - y)], 400, 0.05).weights[0]
    np.testing.assert_allclose(found, np.linalg.lstsq(a, y)[0], atol=1e-4)
    assert not start.weights[0].any()


def test_the_two_tower_networks_gradients():
    rng = np.random.default_rng(0)
    weights = perturbed(random_towers(3, 2, rng), rng)
    x, u, top = (rng.standard_normal((4, 5, *n)) for n in ((3,), (2,), ()))
    in_weights = tower_scores(weights, x, u)[1](top)[0]
    in_x = tower_scores(weights, x, u)[1](top, to_layers=False)[1]

    def loss(arrays):
        return np.vdot(tower_scores(arrays[:-1], arrays[-1], u)[0], top)

    check_along_a_direction(loss, [*weights, x], [*in_weights, in_x], rng)


def test_the_kernel_is_a_matern_plus_terms_that_keep_it_positive():
    rng = np.random.default_rng(0)
    points, variances = rng.standard_normal((30, 6)), rng.uniform(0.1, 1, 7)
    alone = Kernel(points, points[:9], 3, np.eye(7)[0]).values
    np.testing.assert_allclose(alone, Matern(nu=2.5)(points, points[:9]), atol=1e-9)
    whole = Kernel(points, points, 3, variances).values
    assert np.linalg.eigvalsh(whole).min() > 0
    np.testing.assert_allclose(whole.diagonal(), prior_variances(points, 3, variances)[0])


def test_the_slope_of_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    points, targets, logs = (rng.standard_normal(n) for n in ((15, 5), 15, 13))

    def likelihood(logs):
        scaled, noise = points / np.exp(logs[:5]), np.exp(logs[-1]) + MIN_NOISE
        kernel = Kernel(scaled, scaled, 2, np.exp(logs[5:-1])).values
        return multivariate_normal.logpdf(targets, cov=kernel + noise * np.eye(15))

    value, slope, *_ = log_likelihood(points, 2, targets, logs)
    assert value - 7.5 * np.log(2 * np.pi) == pytest.approx(likelihood(logs))
    np.testing.assert_allclose(slope, differences(likelihood, logs), rtol=1e-5, atol=1e-6)


def cost(x, u):
    return np.sum((x - 0.5 * u[:, [0, 1, 0]]) ** 2 * [1, 2, 0.5], axis=1)


def training_data(n, rng, reward=lambda x, u: -cost(x, u)):
    x, u = rng.standard_normal((n, 3)), rng.standard_normal((n, 2))
    rewards = reward(x, u)
    warp = RewardWarp.of(rewards)
    return TrainingData(x, u, warp(rewards), rewards, x - 0.5 * u[:, [0, 1, 0]], warp, 70)


@pytest.mark.parametrize(
    "kind", [process.GaussianProcess, TwoTowerModel, FactoredModel, ExactQuadratic, SinglePeak]
)
def test_each_model_predicts_new_rollouts_and_gives_its_own_slope(kind):
    rng, model = np.random.default_rng(0), kind()
    known, new = training_data(150, rng), training_data(50, rng)
    assert not model.ready()
    for _ in range(3):
        model = model.fitted(known, rng)
    scores, slopes = model.predict(new.x, new.u)
    error = np.mean((scores - known.warp(new.rewards)) ** 2)
    assert error < (1e-12 if kind is ExactQuadratic else 0.15)
    middle = np.argsort(scores)[25:45]  # where the warp is straight
    expected = differences(lambda x: model.predict(x, new.u[middle])[0].sum(), new.x[middle], 1e-2)
    np.testing.assert_allclose(slopes[middle], expected, atol=0.02)


def test_the_process_fits_the_latest_rollouts(monkeypatch):
    monkeypatch.setattr(process, "WINDOW", 40)
    rng = np.random.default_rng(0)
    changed = np.where(np.arange(80) < 40, -1, 1)
    known = training_data(80, rng, lambda x, u: changed * x[:, 0])
    model = process.GaussianProcess().fitted(known, rng)
    assert model.predict(np.zeros((1, 3)), np.zeros((1, 2)))[1][0, 0] > 0.3


def test_the_posterior_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    points, new, y = rng.standard_normal((12, 3)), rng.standard_normal((5, 3)), rng.random(12)
    oracle = GaussianProcessRegressor(Matern(nu=2.5), alpha=0.1, optimizer=None).fit(points, y)
    inverse = np.linalg.inv(Matern(nu=2.5)(points) + 0.1 * np.eye(12))
    timed = np.column_stack([points, np.zeros(12)])
    posterior = Posterior(
        np.zeros(4), np.ones(4), np.eye(7)[0], timed, inverse @ y, 0.0, np.zeros(2), inverse, 1.0
    )
    x, u = new[:, :2], new[:, 2:]
    for found, expected in [
        (posterior.mean_and_std(x, u), oracle.predict(new, return_std=True)),
        (posterior.mean_and_covariance(x, u), oracle.predict(new, return_cov=True)),
    ]:
        np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
        np.testing.assert_allclose(found[1], expected[1], atol=1e-8)
    without_first = oracle.fit(points[1:], y[1:]).predict(points[:1])[0]
    assert posterior.leave_one_out_errors()[0] == pytest.approx(y[0] - without_first)


def test_the_ensembles_residuals_are_the_scores_less_its_predictions():
    rng = np.random.default_rng(0)
    known = training_data(40, rng)
    ensemble = Ensemble().fitted(known, rng)
    better = ensemble.predict(known.x, known.u)[0] + 0.5
    np.testing.assert_allclose(ensemble.tested(known.x, known.u, better)[1], 0.5)


def test_the_peaks_gradient():
    rng = np.random.default_rng(0)
    parts = [0.4 * rng.standard_normal(n) for n in ((3, 4), (4, 4), 3, 2, 1)]
    data = [rng.standard_normal(n) for n in ((9, 4), (9, 3), 9)]
    flat = SinglePeak(*parts)._squared_error(*data)[1]
    gradients = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
    check_along_a_direction(
        lambda arrays: SinglePeak(*arrays)._squared_error(*data)[0], parts, gradients, rng
    )


@pytest.mark.parametrize("bend", [np.negative, lambda costs: np.cos(np.sqrt(costs))])
def test_the_ensemble_gives_an_exact_quadratic_the_lead_only_where_it_is_one(bend):
    rng, ensemble = np.random.default_rng(0), Ensemble()
    known = training_data(60, rng, lambda x, u: bend(cost(x, u)))
    ensemble = ensemble.fitted(known, rng)
    for _ in range(15):
        new = training_data(20, rng, lambda x, u: bend(cost(x, u)))
        ensemble = ensemble.tested(new.x, new.u, known.warp(new.rewards))[0]
    weights = ensemble.fitted(known, rng).weights
    assert weights[MEMBERS.index(ExactQuadratic)] == (bend is np.negative)
    assert weights.sum() == pytest.approx(1)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-1e308, 1e308, allow_subnormal=False), min_size=2, unique=True))
def test_the_warp_keeps_the_order_of_any_rewards_and_stays_finite(rewards):
    rewards = np.sort(rewards)
    scores = RewardWarp.of(rewards)(rewards)
    assert np.all(np.diff(scores) >= 0)
    assert scores[0] < scores[-1] < 100


def staged_rewards(rng):
    """Most attempts end in a first stage, some in a second, and a tenth succeed."""
    return np.sort(np.hstack([rng.lognormal(-2.5, 1, 140), rng.uniform(4, 9, 40), [10] * 20]))


def test_rewards_that_crowd_at_the_bottom_are_spread_out_and_a_success_stands_apart():
    rewards = staged_rewards(np.random.default_rng(0))
    warp = RewardWarp.of(rewards)
    scores = warp(rewards)
    assert np.corrcoef(scores[:140], np.arange(140))[0, 1] > 0.99
    assert np.ptp(scores[:140]) > 0.4 * np.ptp(scores)
    assert scores[-1] - scores[-21] > 0.1 * np.ptp(scores)
    np.testing.assert_allclose(warp.inverse(scores), rewards, rtol=1e-9)


def test_rewards_that_crowd_near_the_best_keep_their_distances():
    rewards = np.sort(-np.random.default_rng(0).chisquare(3, 200))
    scores = RewardWarp.of(rewards)(rewards)
    slopes = np.diff(scores[60:]) / np.diff(rewards[60:])
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-6)


@pytest.mark.parametrize("penalty", [-1e3, -1e300])
def test_a_penalty_of_any_size_leaves_the_other_rewards_their_spread(penalty):
    rewards = np.append(np.random.default_rng(0).uniform(0, 1, 60), [penalty] * 20)
    scores = RewardWarp.of(rewards)(rewards)
    assert scores[:60].std() > 0.5
    assert scores[60:].max() < scores[:60].min() - 0.5
    assert survivors(rewards + np.linspace(0, 1, 80)).tolist() == [True] * 60 + [False] * 20
