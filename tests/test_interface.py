import subprocess
import sys

import numpy as np
import pytest
from helpers import best, cost, same_policy, sample, train
from scipy.optimize import Bounds
from sklearn.preprocessing import PolynomialFeatures

import cmore
from cmore.models import Ridge


@pytest.mark.parametrize(
    ("shape", "contexts", "expected"),
    [
        (1, 0.5, (3,)),
        (1, [0.5], (3,)),
        (1, [0.5, 1], (2, 3)),
        (1, [[0.5]], (1, 3)),
        (2, [0.5, 1], (3,)),
        (2, np.empty((0, 2)), (0, 3)),
        ((4, 5, 3), np.zeros((4, 5, 3), np.uint8), (3,)),
        ((4, 5, 3), np.zeros((7, 4, 5, 3), np.float32), (7, 3)),
    ],
)
def test_one_context_or_a_batch(shape, contexts, expected):
    opt = cmore.CMORE([0, 0, 0], [1, 2, 3], shape)
    assert opt.ask(contexts).shape == opt.predict(contexts).shape == expected


@pytest.mark.parametrize(
    "bad",
    [
        {"mean": [[0, 0]]},
        {"mean": [5, 0], "bounds": [[0, 1], [0, 1]]},
        {"sigma": 0},
        {"sigma": [1, 1, 1]},
        {"context_shape": 2.5},
        {"batch_size": 1},
        {"bounds": [[1, 0], [0, 1]]},
        {"seed": -1},
        {"features": 3},
        {"model": "ridge"},
        {"memory": 0.5, "model": Ridge()},
        {"window": 0},
        {"kl_bound": 0},
        {"entropy_decay": 2},
    ],
)
def test_a_bad_option_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}: expected"):
        cmore.CMORE(**{"mean": [0, 0], "sigma": 1, "context_shape": 2, **bad})


@pytest.mark.parametrize("kind", [cmore.CMORE, cmore.GlobalCMORE])
def test_bounds_can_be_all_lows_and_all_highs(kind):
    from gymnasium.spaces import Box

    def read(bounds, start=(1, 2)):
        return kind(start, 1, 1, bounds=bounds).bounds.tolist()

    low, high = np.array([-1, 1], np.float32), np.array([3, np.inf], np.float32)
    assert read(Box(low, high)) == read(Bounds(low, high)) == [[-1, 3], [1, np.inf]]
    assert read(Bounds(0, 5)) == read((np.zeros(2), np.full(2, 5))) == [[0, 5]] * 2
    assert read((np.zeros(3), np.arange(1, 4)), [0, 0, 0]) == [[0, 1], [0, 2], [0, 3]]
    with pytest.warns(RuntimeWarning, match="all lows and all highs"):
        assert read((low, high), [0, 4]) == [[-1, 1], [3, np.inf]]
    assert read([(-1, 1), (3, 9)], [0, 4]) == [[-1, 1], [3, 9]]
    with pytest.raises(ValueError, match=r"bounds: expected shape \(2, 2\)"):
        read(Box(0, 1, (3,)))


def test_draws_have_the_policys_mean_and_covariance():
    policy = train(cmore.CMORE(np.zeros(3), [1, 2, 3], 2, seed=0), 100).policy
    draws = policy.sample(np.ones((100_000, 2)), 0)
    np.testing.assert_allclose(draws.mean(axis=0), policy.predict([1, 1]), atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), policy.covariance, atol=0.03)


def test_choices_show_in_the_history_and_can_be_fixed():
    chosen = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0), 150).history[-1]
    assert [name for name, value in vars(chosen).items() if value is None] == ["components"]
    fixed = {"window": 70, "memory": 0.5, "kl_bound": 0.2}
    model = cmore.models.NuclearNorm(0.01, 0.001)
    opt = cmore.CMORE(np.zeros(3), 1, 2, seed=0, model=model, entropy_decay=0.99, **fixed)
    before, record = train(opt, 150).history[-2:]
    assert (fixed | {"l2": 0.01, "nuclear": 0.001}).items() <= vars(record).items()
    assert record.entropy_bound == pytest.approx(0.99 * (before.entropy + 150) - 150)


def test_the_stop_on_small_kl_ends_learning():
    opt = train(cmore.CMORE(np.zeros(3), 1, 2, seed=0, kl_bound=0.05, kl_stop=0.1), 50)
    stopped = opt.policy
    assert stopped.gain.any()
    assert same_policy(train(opt, 100).policy, stopped)


def test_more_needs_no_context():
    opt = cmore.MORE([0, 0], 1, batch_size=10, seed=0)
    for _ in range(15):
        one, many = opt.ask(), opt.ask(9)
        opt.tell(one, -np.sum((one - 3) ** 2))
        opt.tell(params=many, rewards=-np.sum((many - 3) ** 2, axis=1))
    np.testing.assert_allclose(opt.predict(), 3, atol=1e-3)


def test_polynomial_features_match_scikit_learn():
    contexts = np.random.default_rng(0).normal(size=(5, 3))
    expected = PolynomialFeatures(3, include_bias=False).fit_transform(contexts)
    np.testing.assert_allclose(cmore.Polynomial(3)(contexts), expected)


def test_radial_basis_features_are_normalised_gaussians():
    centers, contexts = np.array([0.0, 1, 3]), np.array([[0.2], [2.0]])
    bumps = np.exp(-((contexts - centers) ** 2) / (2 * 0.7**2))
    np.testing.assert_allclose(
        cmore.RadialBasis(centers, 0.7)(contexts), bumps / bumps.sum(1)[:, None]
    )


def test_imitation_recovers_a_linear_teacher_and_its_noise():
    rng = np.random.default_rng(0)
    contexts = sample(400, rng)
    policy = cmore.imitate(contexts, best(contexts) + rng.normal(0, 0.3, (400, 3)), sigma=1e-3)
    assert cost(policy) < 0.01
    np.testing.assert_allclose(policy.covariance, 0.09 * np.eye(3), atol=0.02)


def test_imitation_from_few_demonstrations_explores_as_widely_as_it_errs():
    task, rng = cmore.tasks.PlanarArm(), np.random.default_rng(0)
    shown, new = task.sample(30, rng), task.sample(300, rng)
    policy = cmore.imitate(shown.contexts, shown.truth)
    errors = np.std(policy.predict(new.contexts) - new.truth, axis=0)
    assert np.all(errors < 0.9 * new.truth.std(axis=0))
    np.testing.assert_allclose(np.sqrt(np.diag(policy.covariance)), errors, rtol=0.5)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "import cmore; cmore.CMORE, cmore.maximize, cmore.models",
            "matplotlib PIL rich typer mujoco",
        ),
        ("import cmore.cli, cmore.readers.images", "scipy matplotlib"),
        ("import cmore", "numpy"),
    ],
)
def test_imports_stay_light(code, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    )
    assert not set(absent.split()) & set(loaded.decode().split())
