"""The outcome model's parts, against finite differences, closed forms and data of known origin."""

import numpy as np
import pytest

from cmore.models.affine import Affine
from cmore.models.gp.likelihood import log_likelihood
from cmore.models.gp.peak import Peak
from cmore.models.gp.stack import PosteriorStack
from cmore.models.outcomes.coverage import covering
from cmore.models.outcomes.model import MAX, OutcomeModel
from cmore.models.outcomes.objective import Objective
from cmore.models.outcomes.processes import PEAK_PRIOR, Fitter, without_penalties
from cmore.models.outcomes.stages import find_stages
from cmore.models.params import ParamScale
from cmore.problem.outcomes import OutcomeGoals

UNSCALED = Affine(np.zeros(1), np.ones(1), np.ones(1))


def model_of(*processes, safe=np.empty((0, 4)), unsafe=np.empty((0, 4))):  # noqa: B008
    return OutcomeModel(
        ParamScale(UNSCALED, np.zeros(2, int)), UNSCALED, processes, safe, unsafe, np.ones(2), 20
    )


@pytest.fixture(scope="module")
def fitted():
    """An outcome with gaps, a reward with a peak, and a limit, with a choice as the last input."""
    rng = np.random.default_rng(0)
    x, u = rng.standard_normal((20, 2)), np.column_stack([rng.random(20), np.arange(20) % 2])
    patchy, fitter = (
        np.where(rng.random(20) < 0.3, np.nan, np.sin(x[:, 0])),
        Fitter(x, u, None, 2, 1),
    )
    return (
        fitter.outcome(0, 5 + 3 * patchy + u[:, 1], 0.5),
        fitter.score(-np.sum((x - u) ** 2, axis=1), PEAK_PRIOR),
        fitter.limit(MAX, 1, x[:, 1] - 2, np.ones(2)),
    )


def differences(function, at, size):
    nudges = 1e-5 * np.eye(at.shape[-1])[:size]
    return np.stack([(function(at + e) - function(at - e)) / 2e-5 for e in nudges], axis=-1)


def test_a_stack_gives_each_processs_moments_and_their_gradients(fitted):
    rows, posteriors = np.random.default_rng(1).random((4, 4)), [p.posterior for p in fitted]
    stack = PosteriorStack(posteriors)
    moments = stack.moments(rows, slopes=2)
    alone = np.array([each.mean_and_std(*each.split(rows)) for each in posteriors])
    np.testing.assert_allclose(moments[:2], alone.swapaxes(0, 1), atol=2e-3)
    slopes = differences(lambda at: np.array(stack.moments(at)[:2]), rows, 2)
    np.testing.assert_allclose(moments[2:], slopes, atol=1e-4)


def test_the_deviation_of_a_difference_follows_from_the_joint_covariance(fitted):
    rows, posterior = np.random.default_rng(1).random((2, 4)), fitted[0].posterior
    covariance = posterior.mean_and_covariance(*posterior.split(rows))[1]
    found = PosteriorStack([posterior]).difference_std(rows[:1], rows[1:])
    assert found[0, 0] == pytest.approx(np.sqrt([1, -1] @ covariance @ [1, -1]), rel=1e-2)


@pytest.mark.parametrize("is_product", [False, True])
def test_the_likelihoods_gradients_are_its_slopes(is_product):
    rng = np.random.default_rng(0)
    points, y = rng.standard_normal((12, 5)), rng.standard_normal(12)
    logs = rng.normal(0, 0.3, 10 + 13)  # the peak's, and then the kernel's

    def at(logs):
        peak, own = Peak.split(logs, PEAK_PRIOR, 2, 2)
        moved = peak.moved(points)
        raised = y + moved[:, :2] ** 2 @ peak.concavity
        found = log_likelihood(moved, 2, raised - raised.mean(), own, is_product)
        in_peak = peak.gradient(moved, found.in_points, found.inverse @ (raised - raised.mean()))
        return found.value, np.append(in_peak, found.gradient)

    slopes = differences(lambda each: at(each)[0], logs, len(logs))
    np.testing.assert_allclose(at(logs)[1], slopes, atol=1e-5)


def test_the_loss_and_the_bounds_are_their_formulas(fitted):
    goals = OutcomeGoals.parse([{"target": 4, "tolerance": 0.5}, {"max": 1}], 2)
    objective = Objective(model_of(*fitted), goals, optimise=True, caution=0, risk=0.3)
    x, u = np.random.default_rng(1).random((2, 5, 2))
    moments, wanted = objective.moments(x, u, slopes=True), objective.wanted(u)
    (value, reward, excess), (value_std, reward_std, excess_std) = moments[:2]
    loss = np.sqrt((value - 4 / 0.5) ** 2 + value_std**2 / 2) - reward + 0.3 * reward_std
    np.testing.assert_allclose(objective.loss(moments, wanted), loss)
    slopes = differences(lambda at: objective.loss(objective.moments(at, u), wanted), x, 2)
    np.testing.assert_allclose(objective.gauss_newton(moments, wanted)[0], slopes, atol=1e-4)

    bounds, bound_slopes = objective.bounds(moments)
    np.testing.assert_allclose(bounds, [excess + 3 * excess_std + 0.07])  # as the manual promises
    slopes = differences(lambda at: objective.bounds(objective.moments(at, u))[0], x, 2)
    np.testing.assert_allclose(bound_slopes, slopes, atol=1e-4)


def test_caution_adds_its_share_of_a_deviation_to_a_large_miss(fitted):
    goals = OutcomeGoals.parse([{"target": 1e4, "tolerance": 0.5}], 2)
    plain, cautious = (Objective(model_of(fitted[0]), goals, True, each) for each in (0, 0.5))
    x, u = np.random.default_rng(1).random((2, 5, 2))
    moments, wanted = plain.moments(x, u, slopes=True), plain.wanted(u)
    added = cautious.loss(moments, wanted) - plain.loss(moments, wanted)
    np.testing.assert_allclose(added, 0.5 * moments.std[0], rtol=1e-3)
    slopes = differences(lambda at: cautious.loss(cautious.moments(at, u), wanted), x, 2)
    np.testing.assert_allclose(cautious.gauss_newton(moments, wanted)[0], slopes, atol=2e-3)


def test_a_setting_is_trusted_near_a_safe_trial_and_not_nearer_to_an_unsafe_one(fitted):
    model = model_of(fitted[2], safe=np.zeros((1, 4)), unsafe=np.array([[0, 0.6, 0, 0]]))
    radius = 0.4 * 2**0.25
    x = np.array([[0.99 * radius, 0], [1.01 * radius, 0], [0, 0.29], [0, 0.31]])
    trusted = Objective(model, None, optimise=False).is_trusted(x, np.zeros((4, 2)))
    assert trusted.tolist() == [True, False, True, False]


def aimed(misses):
    """The error on a grid of the process of an outcome x₀ + x₁ that also has these `misses`."""
    rng = np.random.default_rng(0)
    inputs, grid = rng.standard_normal((len(misses), 2)), rng.standard_normal((50, 2))
    values, last = inputs.sum(axis=1) + rng.normal(0, 0.1, len(misses)) + misses, None
    for _ in range(15):
        last = model_of(Fitter(inputs, inputs[:, :0], last).outcome(0, values, 1.0))
    return last.processes[0].posterior.predict(grid, grid[:, :0])[0] - grid.sum(axis=1)


def test_attempts_that_go_wrong_do_not_shift_the_aim_of_the_others():
    assert np.abs(aimed(np.where(np.arange(100) % 5 == 0, -20, 0))).max() < 0.3


def test_a_lasting_shift_of_the_machine_is_not_taken_for_outliers():
    assert np.mean(aimed(np.where(np.arange(100) >= 85, -20, 0))) < -15


def test_the_rows_kept_are_the_latest_and_those_of_rare_contexts_and_kinds():
    rng = np.random.default_rng(0)
    x, u, kinds = rng.normal(0, 0.1, (900, 2)), rng.normal(0, 0.01, (900, 1)), np.zeros(900)
    u[:5], kinds[400] = np.arange(1, 6)[:, None], 1
    kept = covering(x, u, kinds, 40)
    assert len(kept) == 40 and (np.diff(kept) > 0).all()
    assert {*range(5), 400, *range(880, 900)} <= set(kept)


def test_stages_are_found_where_there_are_some_and_nowhere_else():
    rng = np.random.default_rng(0)
    x, u = rng.standard_normal((2, 60, 2))
    grip, carry = 3 * (x - u).T
    is_held = np.abs(grip) < 1.5
    noise = rng.normal(0, 0.1, (60, 2))
    stages = find_stages(
        x, u, np.column_stack([np.where(is_held, carry, u @ [3, -3] - 15), grip]) + noise
    )
    assert stages.later.tolist() == [True, False]
    np.testing.assert_array_equal(stages.worked, is_held)
    assert stages.reach == pytest.approx(1.5, abs=0.3)
    assert find_stages(x, u, np.column_stack([carry + carry**2 / 4, grip]) + noise) is None


def test_a_penalty_is_cut_and_a_long_tail_of_poor_results_is_not():
    tail = -np.geomspace(0.01, 50, 12)
    np.testing.assert_array_equal(without_penalties(tail), tail)
    assert without_penalties(np.array([1, 0.5, 0, -1e6, -1e9])).tolist() == [1, 0.5, 0, -3, -3]
