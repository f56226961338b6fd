"""The default learns, whatever the user's units and habits."""

import numpy as np
import pytest
from helpers import best, cost, reward, sample, train
from problems import SUITE, SuiteTask

import cmore
from cmore.models.context_scaler import ContextScaler
from cmore.tasks import Arm6, PlanarArm, Quadratic


def default(**options):
    return cmore.CMORE(np.zeros(3), 1, 2, seed=0, **options)


def practised(task, batches):
    opt = cmore.CMORE.from_policy(task.start, batch_size=task.batch_size, seed=task.seed)
    for _ in range(batches):
        task.practise(opt)
    return opt


@pytest.mark.slow
def test_beats_the_papers_quadratic_score_in_a_third_of_the_rollouts():
    task = Quadratic(0)
    assert task.score(practised(task, 34).predict)["log_reward"] > 10.1


@pytest.mark.slow
def test_learns_the_planar_arm_from_uint8_pixels():
    task = PlanarArm(0, uint8=True)
    assert task.score(practised(task, 200).predict)["reward"] > 6


@pytest.mark.slow
def test_learns_the_six_joint_arm():
    task = Arm6(0, threads=1)
    assert task.score(task.start.predict)["hits"] <= 0.25
    assert task.score(practised(task, 80).predict)["hits"] > 0.33


@pytest.mark.parametrize(
    ("name", "batches"),
    [
        ("sphere-15", 16),
        ("ellipsoid-3", 20),
        ("rosenbrock-3", 30),
        pytest.param("noisy", 60, marks=pytest.mark.slow),
        ("kinked", 10),
        pytest.param("digits", 40, marks=pytest.mark.slow),
        pytest.param("mixed-distractors", 24, marks=pytest.mark.slow),
        pytest.param("300-distractors", 200, marks=pytest.mark.slow),
        ("far", 40),
    ],
)
def test_closes_nine_tenths_of_the_gap(name, batches):
    task = SuiteTask(SUITE[name], 0)
    assert task.gap_left(practised(task, batches).predict) < 0.1


def test_units_make_no_difference():
    def rough(params, contexts):
        return -np.sqrt(1 - reward(params, contexts))

    scale, shift = np.array([1e-4, 1, 1e5]), np.array([3, -200, 0])
    units, zero = np.array([1e6, 1e-5]), np.array([-3e6, 0.01])
    other = cmore.CMORE(shift, scale, 2, seed=0)
    train(
        other,
        300,
        lambda p, c: 1e7 * rough((p - shift) / scale, (c - zero) / units) - 5e8,
        lambda n, rng: sample(n, rng) * units + zero,
    )
    contexts = sample(20, np.random.default_rng(1))
    expected = train(default(), 300, rough).predict(contexts)
    np.testing.assert_allclose(
        (other.predict(contexts * units + zero) - shift) / scale, expected, atol=1e-4
    )


def test_constant_columns_are_ignored():
    def padded(n, rng):
        return np.column_stack([sample(n, rng), np.full((n, 2), [0.1, 1e9])])

    def scored(params, contexts):
        return reward(params, contexts[:, :2])

    opt = train(cmore.CMORE(np.zeros(3), 1, 4, seed=0), 500, scored, padded)
    assert cost(opt, scored, padded) < 1e-6
    assert np.abs(opt.policy.gain[:, 2:]).max() < 1e-12


def test_a_quiet_background_stays_quiet():
    rng = np.random.default_rng(0)
    subject, background = np.zeros((2, 200, 12, 12))
    subject[:, 4:8, 4:8] = rng.normal(size=(200, 4, 4))
    background[:, :3] = 1e-3 * rng.normal(size=(200, 3, 12))
    scaler = ContextScaler.start((12, 12), whiten=True)
    scaler = scaler.observe((subject + background).reshape(200, -1), 5.0)
    loud, quiet = (
        scaler.scale(part.reshape(200, -1)).var(0).sum() for part in (subject, background)
    )
    assert loud == pytest.approx(1, rel=0.01)
    assert quiet < 1e-3


@pytest.mark.filterwarnings("ignore:a reward is NaN")
@pytest.mark.parametrize(("value", "share"), [(np.nan, 0.1), (-1e12, 0.05), (-1e308, 0.05)])
def test_learns_despite_failures_and_huge_penalties(value, share):
    rng = np.random.default_rng(0)
    opt = train(
        default(), 1500, lambda p, c: np.where(rng.random(len(p)) < share, value, reward(p, c))
    )
    assert cost(opt) < 1e-3


def test_keeps_out_of_a_penalised_region():
    opt = train(
        default(), 3000, lambda p, c: np.where(p[:, 0] > 0.5, -1e12, -np.sum((p - 1) ** 2, 1))
    )
    params = opt.predict(sample(200, np.random.default_rng(1)))
    assert np.mean(params[:, 0] > 0.5) < 0.05
    assert np.abs(params - [0.5, 1, 1]).mean() < 0.2


@pytest.mark.parametrize(("batch_size", "rollouts"), [(10, 300), (1000, 3000)])
@pytest.mark.slow
def test_learns_with_any_batch_size(batch_size, rollouts):
    assert cost(train(default(batch_size=batch_size), rollouts)) < 0.01


def test_learns_from_rollouts_that_it_did_not_ask_for():
    rng, opt = np.random.default_rng(0), default()
    contexts, params = sample(500, rng), rng.uniform(-3, 3, (500, 3))
    opt.tell(contexts, params, reward(params, contexts))
    assert cost(opt) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("updates", [400, 5000])
def test_nothing_decays_or_overflows_long_after_convergence(updates, noise):
    rng, opt = np.random.default_rng(0), default(batch_size=20)

    def noisy(params, contexts):
        return reward(params, contexts) + noise * rng.normal(size=len(params))

    converged = cost(train(opt, 2000, noisy))
    assert cost(train(opt, 20 * updates, noisy, seed=1)) <= converged + 1e-20
    assert np.linalg.eigvalsh(opt.policy.covariance)[0] > 0


@pytest.mark.parametrize(
    "features",
    [
        cmore.Polynomial(2),
        cmore.RadialBasis(np.mgrid[-1:1:4j, -1:1:4j].reshape(2, -1).T, 0.6),
        lambda contexts: contexts**2,
    ],
)
@pytest.mark.slow
def test_features_reach_a_best_policy_that_is_not_linear(features):
    def curved(params, contexts):
        return -np.sum((params - best(contexts**2)) ** 2, axis=1)

    linear, richer = (
        cost(train(default(features=f), 1000, curved), curved) for f in (None, features)
    )
    assert richer < 0.05 * linear
