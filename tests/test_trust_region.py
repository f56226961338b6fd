import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import cmore
from cmore.optimizers.baselines.creps import reps_weights
from cmore.optimizers.local.trust_region import TrustRegion, moved


def kl(new, old, contexts):
    """The textbook formula."""
    precision, shift = np.linalg.inv(old.covariance), new.predict(contexts) - old.predict(contexts)
    ratio = precision @ new.covariance
    spread = np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]
    return (spread + np.mean(np.sum(shift @ precision * shift, axis=1))) / 2


@pytest.mark.parametrize(("epsilon", "loss"), [(0.3, 0.05), (0.3, 5.0), (50.0, 1.0)])
def test_the_step_minimises_the_papers_dual(epsilon, loss):
    rng = np.random.default_rng(0)
    b, r1, K, D = rng.normal(size=3), rng.normal(size=3), *rng.normal(size=(2, 3, 2))
    root, factor = rng.normal(size=(3, 3)), np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    A, c = -root @ root.T, rng.normal(size=(40, 2))
    old = cmore.LinearGaussianPolicy(b, K, factor, (2,))
    P, beta = np.linalg.inv(old.covariance), old.entropy - loss

    def parts(eta):
        return np.linalg.inv(eta * P - 2 * A), eta * P @ b + r1, eta * P @ K + 2 * D

    def dual(point):
        eta, omega = point
        Fi, f, L = parts(eta)
        m, M = L.T @ Fi @ f - eta * K.T @ P @ b, L.T @ Fi @ L - eta * K.T @ P @ K
        logs = (eta + omega) * np.linalg.slogdet(2 * np.pi * Fi * (eta + omega))[1]
        logs -= eta * np.linalg.slogdet(2 * np.pi * old.covariance)[1]
        inner = np.mean(c @ m + np.sum(c @ M * c, axis=1) / 2)
        return eta * epsilon - omega * beta + (f @ Fi @ f - eta * b @ P @ b + logs) / 2 + inner

    options = {"xatol": 1e-10, "fatol": 1e-14, "maxfev": 5000}
    eta, omega = (
        minimize(lambda x: dual(x**2), [1, 1], method="Nelder-Mead", options=options).x ** 2
    )
    Fi, f, L = parts(eta)

    constant, linear = factor.T @ (2 * A @ b + r1), 2 * factor.T @ (A @ K + D)
    move = TrustRegion(-2 * factor.T @ A @ factor, constant + c @ linear.T).solve(epsilon, -loss)
    new = moved(old, move, constant, linear)
    np.testing.assert_allclose(new.offset, Fi @ f, atol=1e-5)
    np.testing.assert_allclose(new.gain, Fi @ L, atol=1e-5)
    np.testing.assert_allclose(new.covariance, Fi * (eta + omega), atol=1e-5)


REWARDS = [
    lambda p, c, rng: -np.sum((p - c[:, :1]) ** 2, axis=1),
    lambda p, c, rng: np.sum(p**2, axis=1),
    lambda p, c, rng: p[:, 0] * c[:, 0],
    lambda p, c, rng: rng.standard_cauchy(len(p)),
    lambda p, c, rng: (p[:, 0] > 1).astype(float),
]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    n_params=st.integers(1, 6),
    n_contexts=st.sampled_from([1, 4, 40]),
    batch_size=st.integers(2, 30),
    reward=st.sampled_from(REWARDS),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    options=st.sampled_from(
        [{}, {"kl_bound": 0.1}, {"entropy_decay": 0.999}, {"normalize": False}, {"memory": 0.9}]
    ),
)
@pytest.mark.filterwarnings("ignore:NuclearNorm stopped")
def test_every_update_keeps_its_bounds(n_params, n_contexts, batch_size, reward, scale, options):
    rng = np.random.default_rng(1)  # with the optimiser's seed, its noise would be the contexts
    opt = cmore.CMORE(np.zeros(n_params), 1, n_contexts, batch_size=batch_size, seed=0, **options)
    seen = np.empty((0, n_contexts))
    for _ in range(8):
        contexts, old = rng.normal(size=(batch_size, n_contexts)), opt.policy
        params, seen = opt.ask(contexts), np.vstack([seen, contexts])
        opt.tell(contexts, params, scale * reward(params, contexts, rng))
        record, new = opt.history[-1], opt.policy
        assert np.linalg.eigvalsh(new.covariance)[0] > 0
        if record.kl_bound is None:
            assert new is old
            continue
        assert kl(new, old, seen[-record.window :]) == pytest.approx(record.kl, rel=1e-5, abs=1e-9)
        assert record.kl <= record.kl_bound == options.get("kl_bound", record.kl_bound)
        entropy = np.linalg.slogdet(2 * np.pi * np.e * new.covariance)[1] / 2
        assert entropy >= record.entropy_bound - 1e-8


def test_reps_weights_solve_their_primal_problem():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 3))
    features -= features.mean(axis=0)
    rewards = rng.normal(size=40) + features[:, 0]
    w = cp.Variable(40)
    limits = [cp.sum(w) == 1, w @ features == 0, np.log(40) - cp.sum(cp.entr(w)) <= 0.4]
    cp.Problem(cp.Maximize(rewards @ w), limits).solve(cp.SCS, eps=1e-9)
    np.testing.assert_allclose(reps_weights(rewards, features, 0.4), w.value, atol=1e-5)
