"""Wide contexts: the directions that are learned, and what goes through them."""

import runpy
import warnings

import numpy as np
import pytest

import cmore
from cmore.models.wide.evidence import Evidence, base_kernels
from cmore.optimizers.surrogate import strategy
from cmore.policy.network import context_use

WAVES = np.linspace(0, 1, 120)
TARGET = [{"target": 0, "tolerance": 0.1}]


def sensors(n, seed):
    """Sixty sensors in odd units, and the property that two of them read."""
    x = np.random.default_rng(seed).standard_normal((n, 60))
    return 100 + x * np.geomspace(0.01, 100, 60), (x[:, 7] - x[:, 41]) / 1.4


def spectra(n, seed):
    """A small band that the property raises, under a much larger scatter."""
    rng = np.random.default_rng(seed)
    z, level, tilt = rng.standard_normal((3, n, 1))
    band = np.exp(-(((WAVES - 0.3) / 0.05) ** 2))
    return 0.1 * z * band + level + tilt * WAVES + rng.normal(0, 0.003, (n, 120)), z[:, 0]


def noise(n, seed):
    return sensors(n, seed)[0], np.random.default_rng(seed + 1).standard_normal(n)


def learned(signal, trials, outcomes=TARGET, size=4):
    """The best setting is 1 + z / 2. The outcome is the miss, and so is any limited one."""
    x, z = signal(trials, 0)
    opt = cmore.GlobalCMORE([0], 1, x.shape[1], seed=0, outcomes=outcomes, batch_size=size)
    for rows in np.arange(trials).reshape(-1, size):
        miss = (params := opt.ask(x[rows])) - 1 - z[rows, None] / 2
        results = (None, miss) if outcomes else (-(miss[:, 0] ** 2), None)
        opt.tell(x[rows], params, *results)
    return opt


def error(opt, signal):
    """Relative to that of the best constant setting."""
    x, z = signal(60, 9)
    with warnings.catch_warnings(action="ignore"):
        return np.sqrt(np.mean((opt.predict(x)[:, 0] - 1 - z / 2) ** 2)) / (z.std() / 2)


@pytest.fixture(scope="module")
def spectral():
    return learned(spectra, 32)


def test_the_few_sensors_that_matter_are_found_and_named():
    opt = learned(sensors, 32)
    use = context_use(opt.policy)
    assert (use.kind, sorted(use.chosen)) == ("sparse", [7, 41]) and error(opt, sensors) < 0.1


def test_a_small_band_is_found_under_a_spectrums_scatter(spectral):
    direction = context_use(spectral.policy).directions[0]
    assert abs(WAVES[np.abs(direction).argmax()] - 0.3) < 0.05 and error(spectral, spectra) < 0.1


def test_a_context_that_is_all_noise_is_left_out():
    opt = learned(noise, 48)
    assert context_use(opt.policy).kind == "none" and error(opt, noise) < 1.1
    x, z = noise(200, 5)
    _, low, high = opt.forecast(x[0], [1]).outcomes["outcome0"]
    assert np.mean((low < -z / 2) & (-z / 2 < high)) > 0.8 and high - low < 3.2  # ideally 1.6


def test_a_reward_alone_finds_the_direction_and_hands_it_to_the_network(monkeypatch, tmp_path):
    monkeypatch.setattr(strategy, "WIDE_ROLLOUTS", 80)
    assert error(learned(spectra, 80, None), spectra) < 0.3
    opt = learned(spectra, 100, None)
    assert opt.policy.planner is None and error(opt, spectra) < 0.3
    opt.policy.save(tmp_path / "p.py")
    act, (x,) = runpy.run_path(str(tmp_path / "p.py"))["predict"], spectra(1, 3)[0]
    np.testing.assert_allclose(act(x), opt.predict(x), atol=1e-6)


def test_one_wild_value_changes_nothing_and_another_material_is_flagged(spectral, tmp_path):
    (x,), spectral = spectra(1, 3)[0], cmore.load(saved(spectral, tmp_path))
    spiked, other = x + 1000 * (np.arange(120) == 36), x + np.sin(20 * WAVES)
    found = spectral.forecast(spiked)
    assert (found.basis, found.reason) == ("learned", None)
    np.testing.assert_allclose(found.params, spectral.predict(x), atol=0.05)
    assert "as a whole is unlike" in spectral.forecast(other).reason
    spectral.policy.save(tmp_path / "p.py")
    act = runpy.run_path(str(tmp_path / "p.py"))["predict"]
    np.testing.assert_allclose(act(spiked), found.params, atol=1e-6)
    with pytest.warns(match="as a whole is unlike"):
        act(other)


def saved(opt, folder):
    opt.save(folder / "c.npz")
    return folder / "c.npz"


def test_a_limit_holds_though_the_signal_hides_part_of_the_property():
    def blurred(n, seed):
        x, z = spectra(n, seed)
        return x, 0.8 * z + np.random.default_rng(seed + 1).normal(0, 0.3, n)

    opt = learned(blurred, 60, [{"target": 1, "tolerance": 0.1, "max": 0.6}])
    x, z = blurred(200, 4)
    with warnings.catch_warnings(action="ignore"):
        miss = opt.predict(x)[:, 0] - 1 - z / 2
    assert np.mean(miss > 0.6) <= 0.01 and miss.mean() > -0.3  # the start misses by −1


def test_named_sensors_stay_as_they_are_beside_a_vector():
    x, z = spectra(32, 0)
    load, params = np.random.default_rng(1).standard_normal((2, 32, 1))
    opt = cmore.GlobalCMORE([0], 1, 121, seed=0, outcomes=TARGET, vectors=[(1, 121)], batch_size=16)
    opt.tell(np.hstack([load, x]), params, None, params - load - z[:, None] / 2)
    assert context_use(opt.policy).columns.tolist() == list(range(1, 121))
    (new,), (z,) = spectra(1, 7)
    assert opt.predict([-0.5, *new])[0] == pytest.approx(z / 2 - 0.5, abs=0.05)


def test_a_vector_beside_a_frame_is_projected_too():
    x, z = spectra(60, 0)
    contexts = np.hstack([np.full((60, 144), 0.5), x])
    contexts[np.arange(60), np.random.default_rng(0).integers(144, size=60)] = 1
    opt = cmore.GlobalCMORE([0], 1, 264, None, 0, outcomes=TARGET, frame_shape=(12, 12))
    for rows in np.arange(50).reshape(-1, 10):
        params = opt.ask(contexts[rows])
        opt.tell(contexts[rows], params, None, params - z[rows, None])
    with warnings.catch_warnings(action="ignore"):
        assert np.abs(opt.predict(contexts[50:])[:, 0] - z[50:]).mean() < 0.15


def test_the_evidences_gradient_is_the_slope_of_a_normal_density():
    from scipy.stats import multivariate_normal

    rng = np.random.default_rng(0)
    x, y, features = rng.normal(size=(12, 2)), rng.normal(size=(12, 2)), rng.normal(size=(7, 12, 3))
    y[3, 1], blocks = np.nan, features @ features.swapaxes(1, 2)
    evidence = Evidence(base_kernels(x), blocks, [np.ones((12, 1)), x], [(0.1, 1.0)], y)

    def density(logs):
        v = np.exp(logs)
        kernel = np.tensordot(v[5:12], blocks, 1) * (1 + v[12] * x @ x.T)
        kernel += np.tensordot(v[:5], base_kernels(x), 1) + 1 + 1e-4 * np.eye(12)
        known = np.isfinite(y).T
        return sum(
            multivariate_normal.logpdf(column[k], cov=kernel[np.ix_(k, k)])
            for column, k in zip(y.T, known, strict=True)
        )

    logs = evidence.prior()[0]
    slopes = [(density(logs + h) - density(logs - h)) / 2e-5 for h in 1e-5 * np.eye(13)]
    np.testing.assert_allclose(evidence.gradient(logs), slopes, rtol=1e-3, atol=1e-6)
