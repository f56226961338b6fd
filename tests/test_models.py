import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.kernel_ridge import KernelRidge

from cmore.models import APG, CrossValidated, NuclearNorm, QuadraticModel, Ridge, RidgePCA
from cmore.models.quadratic.blocks import to_matrix
from cmore.models.quadratic.nuclear import solve
from cmore.tasks import Quadratic


def problem(n, n_contexts, concave=True, seed=0):
    rng = np.random.default_rng(seed)
    theta, c = rng.standard_normal((n, 3)), rng.standard_normal((n, n_contexts)) / n_contexts**0.5
    curvature = np.array([-2, -3, -2 if concave else 3])
    rewards = theta**2 @ curvature + 3 * theta[:, 0] * c[:, 0] + 5 * c[:, 1] ** 2 + c[:, 0]
    return theta, c, rewards + 0.1 * rng.standard_normal(n)


def by_cvxpy(theta, c, rewards, l2, nuclear, prior=0, weights=1, block_variances=1):
    n, p = theta.shape
    x = np.column_stack([theta, c, np.ones(n)])
    H = cp.Variable((x.shape[1], x.shape[1]), symmetric=True)
    errors = cp.multiply(np.sqrt(weights), cp.sum(cp.multiply(x @ H, x), axis=1) - rewards)
    ridge = cp.sum_squares(cp.multiply(block_variances**-0.5, H - prior))
    objective = (
        cp.sum_squares(errors) / (2 * n) + l2 / 2 * ridge + nuclear * cp.normNuc(H[p:-1, p:-1])
    )
    cp.Problem(cp.Minimize(objective), [H[:p, :p] << 0]).solve(cp.SCS, eps=1e-10)
    return H.value


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("concave", [False, True])
@pytest.mark.parametrize(("n", "n_contexts"), [(60, 5), (14, 24)])
def test_nuclear_norm_agrees_with_cvxpy(n, n_contexts, concave, with_prior):
    data = problem(n, n_contexts, concave)
    prior = NuclearNorm(0.1, 0.02).fit(*problem(8, n_contexts, seed=1)) if with_prior else None
    model = NuclearNorm(0.02, 0.05 / n_contexts).fit(*data, prior=prior)
    expected = by_cvxpy(*data, 0.02, 0.05 / n_contexts, to_matrix(prior) if prior else 0)
    np.testing.assert_allclose(to_matrix(model), expected, atol=1e-5)
    assert (np.linalg.eigvalsh(model.A)[-1] < -1e-3) == concave  # the constraint is idle or active
    assert 0 < model.rank == np.linalg.matrix_rank(expected[3:-1, 3:-1], 1e-6) < n_contexts


def test_the_defaults_weighted_problem_agrees_with_cvxpy():
    data, weights = problem(40, 6, concave=False), np.linspace(0.1, 2, 40)
    block_variances = np.array([[0.5, 2, 1], [2, 0.3, 3], [1, 3, 10]])
    model, _ = solve(
        NuclearNorm(0.02, 0.01), *data, QuadraticModel.zero(3, 6), weights, block_variances
    )
    spread = block_variances.repeat([3, 6, 1], 0).repeat([3, 6, 1], 1)
    expected = by_cvxpy(*data, 0.02, 0.01, 0, weights, spread)
    np.testing.assert_allclose(to_matrix(model), expected, atol=1e-5)


def test_a_large_fit_meets_the_optimality_conditions():
    theta, c, rewards = problem(150, 400)
    model = NuclearNorm(1e-3, 1e-5).fit(theta, c, rewards)
    residuals = (model.predict(theta, c) - rewards) / 150
    np.testing.assert_allclose((theta.T * residuals) @ c, -1e-3 * model.D, atol=1e-8)
    subgradient = -((c.T * residuals) @ c + 1e-3 * model.B) / 1e-5
    assert model.rank > 0
    assert np.linalg.norm(subgradient, 2) < 1 + 1e-5
    signed = model.directions * np.sign(model.eigenvalues)
    np.testing.assert_allclose(subgradient @ model.directions, signed, atol=1e-5)


@pytest.mark.parametrize(("n", "n_contexts"), [(60, 5), (14, 24)])
def test_converged_apg_agrees_with_the_exact_solver(n, n_contexts):
    data = problem(n, n_contexts, concave=False)
    exact, iterated = (m.fit(*data) for m in (NuclearNorm(0.02, 0.01), APG(0.02, 0.01, 1500)))
    np.testing.assert_allclose(to_matrix(iterated), to_matrix(exact), atol=1e-5)


def test_apg_with_randomised_svd_agrees_when_b_has_low_rank():
    data = problem(12, 40)
    exact, iterated = (
        m.fit(*data) for m in (NuclearNorm(0.1, 0.01), APG(0.1, 0.01, 600, max_rank=14))
    )
    np.testing.assert_allclose(to_matrix(iterated), to_matrix(exact), atol=1e-5)


def test_printed_apg_moves_by_its_step_size_from_its_start():
    data = problem(60, 5)
    start = Ridge(1.0).fit(*data)
    moved = APG(1e-4, 0, 1, printed=True, step_size=1e-3).fit(*data, start=start)
    assert np.linalg.norm(to_matrix(moved) - to_matrix(start)) == pytest.approx(1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_fit_finds_rank_three_on_the_quadratic_task(seed):
    task, rng = Quadratic(seed), np.random.default_rng(0)
    situations = task.sample(700, rng)
    params = situations.truth.std() * rng.standard_normal((700, 10))
    rewards = task.rollout(params, situations.truth).rewards
    data = params / params.std(), situations.contexts / 6, rewards / rewards.std()
    assert NuclearNorm(1e-7, 1e-4).fit(*data).rank == 3
    assert Ridge(1e-7).fit(*data).rank == 25


@pytest.mark.parametrize("n", [25, 200])
def test_ridge_clips_a_and_refits_the_rest(n):
    theta, c, rewards = problem(n, 6, concave=False)
    x = np.column_stack([theta, c, np.ones(n)])

    def fitted(kernel, targets):
        return (
            x.T * KernelRidge(n * 0.01, kernel="precomputed").fit(kernel, targets).dual_coef_
        ) @ x

    values, vectors = np.linalg.eigh(fitted((x @ x.T) ** 2, rewards)[:3, :3])
    A = (vectors * np.minimum(values, 0)) @ vectors.T
    H = fitted((x @ x.T) ** 2 - (theta @ theta.T) ** 2, rewards - np.sum(theta @ A * theta, 1))
    H[:3, :3] = A
    assert values[-1] > 0
    np.testing.assert_allclose(to_matrix(Ridge(0.01).fit(theta, c, rewards)), H, atol=1e-8)


@pytest.mark.parametrize("pretrained", [False, True])
def test_ridge_pca_is_ridge_on_principal_components(pretrained):
    theta, c, rewards = problem(30, 50)
    c, other = c + 3, problem(80, 50, seed=2)[1]
    pca = PCA(4, svd_solver="full").fit(other if pretrained else c)
    estimator = RidgePCA(4, 0.01).pretrained(other) if pretrained else RidgePCA(4, 0.01)
    reduced = Ridge(0.01).fit(theta, pca.transform(c), rewards)
    expected = reduced.predict(theta, pca.transform(other[:30]))
    np.testing.assert_allclose(
        estimator.fit(theta, c, rewards).predict(theta, other[:30]), expected
    )


def test_cross_validation_picks_the_candidate_that_generalises():
    data = problem(200, 4)
    chosen = CrossValidated([RidgePCA(1), RidgePCA(4), RidgePCA(4, l2=100)]).fit(*data)
    np.testing.assert_allclose(to_matrix(chosen), to_matrix(RidgePCA(4).fit(*data)))


def test_cross_validation_restarts_the_apg_schedule():
    estimator, steps = CrossValidated([APG(steps=10, min_steps=6)], every=4), []
    for _ in range(6):
        _, estimator = estimator._refit(*problem(20, 2), QuadraticModel.zero(3, 2), 0.0)
        steps.append(estimator._chosen.steps)
    assert steps == [8, 6, 6, 6, 8, 6]


def test_stopping_short_warns():
    with pytest.warns(RuntimeWarning, match="duality gap"):
        NuclearNorm(0.02, 0.01, max_steps=0).fit(*problem(60, 5, concave=False))


@pytest.mark.parametrize("estimator", [NuclearNorm(), Ridge(), RidgePCA(2), APG(steps=5)])
def test_models_are_immutable_and_bad_data_is_named(estimator):
    theta, c, rewards = problem(10, 20)
    model = estimator.fit(theta, c, rewards)
    with pytest.raises(ValueError, match="read-only"):
        model.A[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.r0 = 1
    with pytest.raises(ValueError, match=r"rewards: expected shape \(10,\), got shape \(9,\)"):
        estimator.fit(theta, c, rewards[1:])
    assert estimator.fit(theta, 0 * c, rewards).rank == 0
