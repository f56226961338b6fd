"""What GlobalCMORE promises beyond the contract of every optimiser."""

import numpy as np
import pytest
from harm import CASES, closed_by_count

import cmore
from cmore.optimizers.base import to_bytes
from cmore.optimizers.surrogate import buffer, strategy
from cmore.optimizers.surrogate.deployment import searching
from cmore.tasks import Quadratic

GRID = np.linspace(-1, 1, 41)[:, None]


def best(contexts):
    """No straight line comes near: the best one leaves a cost of 0.34, from 0.61 at the start."""
    return np.column_stack([np.cos(3 * contexts[:, 0]), np.abs(contexts[:, 0]) - 0.5]) * [0.8, 1.8]


def reward(params, contexts):
    return -np.sum((params - best(contexts)) ** 2, axis=1)


def run(opt, rollouts, reward=reward, outcomes=lambda params, contexts: None):
    while left := rollouts - opt.rollouts:
        contexts = np.random.default_rng(opt.rollouts).uniform(-1, 1, (min(opt.due, left), 1))
        params = opt.ask(contexts)
        opt.tell(contexts, params, reward(params, contexts), outcomes(params, contexts))
    return opt


def new(**options):
    return cmore.GlobalCMORE([0, 0], 0.5, 1, **{"seed": 0, **options})


def cost(opt):
    return -reward(opt.predict(GRID), GRID).mean()


def test_learns_a_bent_policy_from_the_first_handful_on():
    opt = new()
    start = cost(opt)
    assert opt.batch_size == 4
    assert cost(run(opt, 30)) < 0.6 * start
    assert cost(run(opt, 100)) < 0.03 * start
    assert all(r.kl <= r.kl_bound + 1e-9 for r in opt.history if r.kl)


def test_the_recorded_kl_is_that_between_the_policies(monkeypatch):
    monkeypatch.setattr(strategy, "MAX_PLANNED_PARAMS", 0)
    opt = run(new(), 40)
    old, policy = searching(opt.policy), searching(run(opt, 44).policy)
    contexts = opt._state.buffer.inputs
    shift = np.linalg.solve(old.factor, (policy.predict(contexts) - old.predict(contexts)).T)
    ratio = np.linalg.solve(old.covariance, policy.covariance)
    kl = (np.sum(shift**2, axis=0).mean() + ratio.trace() - 2 - np.linalg.slogdet(ratio)[1]) / 2
    assert opt.history[-1].kl == pytest.approx(kl, rel=1e-6)


def test_units_make_no_difference():
    plain, scaled = new(), cmore.GlobalCMORE([5, 0], [0.5e3, 0.5e-3], 1, seed=0)
    for contexts in np.random.default_rng(0).uniform(-1, 1, (8, 4, 1)):
        params = plain.ask(contexts)
        plain.tell(contexts, params, reward(params, contexts))
        scaled.tell(
            300 + 1e4 * contexts, [5, 0] + params * [1e3, 1e-3], 7 + 1e-6 * reward(params, contexts)
        )
    found = (scaled.predict(300 + 1e4 * GRID) - [5, 0]) / [1e3, 1e-3]
    assert np.abs(plain.predict(GRID)).max() > 0.1
    np.testing.assert_allclose(found, plain.predict(GRID), atol=2e-3)


def test_the_network_takes_over_from_the_planner_with_no_loss(monkeypatch):
    monkeypatch.setattr(strategy, "EARLY_ROLLOUTS", 60)
    opt = run(new(), 60)
    assert opt.policy.planner and (planned := cost(opt)) < 0.05
    assert run(opt, 64).policy.planner is None and cost(opt) < planned + 0.02


def test_a_log_does_not_count_towards_the_hand_over_or_narrow_the_draws(monkeypatch):
    monkeypatch.setattr(strategy, "EARLY_ROLLOUTS", 20)
    opt, rng = new(batch_size=40), np.random.default_rng(0)
    contexts, params = rng.uniform(-1, 1, (120, 1)), rng.normal(0, 0.5, (120, 2))
    opt.tell(contexts, params, reward(params, contexts))
    assert opt.policy.planner and cost(opt) < 0.05
    np.testing.assert_allclose(opt.policy.covariance, 0.5**2 * np.eye(2))


def test_rare_successes_go_to_the_network_with_predict_still_at_the_start():
    opt = run(new(), 16, lambda p, c: 1.0 * (c[:, 0] > 0.5))
    assert opt._state.network_leads and opt.forecast(0).basis == "start"


def test_a_huge_penalty_repels_and_hides_nothing():
    opt = run(new(), 120, lambda p, c: np.where(p[:, 0] > 1, -1e300, reward(p, c)))
    assert cost(opt) < 0.06


def test_resumes_bit_for_bit_with_outcomes_and_growing_batches(tmp_path):
    opt = run(new(), 81, outcomes=np.subtract)
    opt.save(tmp_path / "run.npz")
    loaded = cmore.load(tmp_path / "run.npz")
    assert to_bytes(run(loaded, 100, outcomes=np.subtract)) == to_bytes(
        run(opt, 100, outcomes=np.subtract)
    )
    assert opt.batch_size > 4


def test_a_trained_policy_is_taken_over_as_it_is():
    policy = run(new(), 40).policy
    taken = cmore.GlobalCMORE.from_policy(policy)
    np.testing.assert_array_equal(taken.predict(3 * GRID), policy.predict(3 * GRID))
    np.testing.assert_array_equal(taken.policy.covariance, policy.covariance)
    linear = cmore.imitate(GRID, np.hstack([GRID, 1 - GRID]))
    np.testing.assert_allclose(
        cmore.GlobalCMORE.from_policy(linear).predict(GRID), linear.predict(GRID)
    )


def test_the_buffer_stops_growing_and_keeps_the_latest(monkeypatch):
    monkeypatch.setattr(buffer, "MAX_ROLLOUTS", 60)
    monkeypatch.setattr("cmore.optimizers.surrogate.model_fit.MAX_FITTED", 50)
    opt = run(new(batch_size=20), 140)
    kept = opt._state.buffer.inputs
    assert len(kept) == 60
    np.testing.assert_array_equal(kept[-20:], np.random.default_rng(120).uniform(-1, 1, (20, 1)))
    assert cost(opt) < 0.1


@pytest.mark.parametrize("spoil", ["useless", "patchy"])
@pytest.mark.slow
def test_bad_outcomes_do_no_harm(spoil):
    rng = np.random.default_rng(0)

    def outcomes(params, contexts):
        if spoil == "useless":
            return np.column_stack([1e9 * rng.standard_cauchy(len(params)), np.ones(len(params))])
        return np.where(rng.random(params.shape) < 0.5, np.nan, params - best(contexts))

    assert cost(run(new(), 100, outcomes=outcomes)) < 0.02


def test_outcomes_that_depend_on_the_context_teach_where_rewards_cannot():
    """A throw with 20 parameters in a wind. A miss earns nearly nothing, however it misses."""
    mixing = np.random.default_rng(0).standard_normal((20, 2)) / np.sqrt(20)

    def landing(params, contexts):
        return 2 * params @ mixing + [1, -0.5] * contexts

    def earned(params, contexts):
        return np.exp(-4 * np.sum((landing(params, contexts) - [0.5, 0.5]) ** 2, axis=1))

    def score(**told):
        opt = run(
            cmore.GlobalCMORE(np.zeros(20), 0.5, 1, seed=0, batch_size=20), 160, earned, **told
        )
        return earned(opt.predict(GRID), GRID).mean()

    assert 1 - score(outcomes=landing) < min(0.25, (1 - score()) / 2)


QUICK = {  # the rollouts after which half of the start's cost has gone
    "σ 4 times too large, crashes penalised": 150,
    "σ 4 times too large, crashes fail": 100,
    "σ 100 times too small": 150,
}


@pytest.mark.parametrize("name", QUICK)
def test_a_bad_sigma_is_overcome(name):
    assert closed_by_count("GlobalCMORE", name, 0, [QUICK[name]], 30)[-1][1] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_no_case_of_the_benchmark_ends_worse_than_its_start(name):
    assert closed_by_count("GlobalCMORE", name, 0)[-1][1] > (0.3 if "20 param" in name else 0.8)


@pytest.mark.parametrize("gain", [0, 1])
def test_a_log_with_no_exploration_leaves_the_policy_where_it_was(gain):
    opt, contexts = new(), np.random.default_rng(0).uniform(-1, 1, (120, 1))
    params = [0.3, -0.2] + gain * contexts
    opt.tell(contexts, params, reward(params, contexts))
    assert cost(opt) < 1.1 * cost(new())
    assert np.diag(opt.policy.covariance).max() < 1.1 * 0.5**2


def test_failures_that_come_at_random_hold_nothing_back():
    assert (
        closed_by_count("GlobalCMORE", "a fifth of rollouts fail at random", 0, [100], 30)[-1][1]
        > 0.9
    )


@pytest.mark.slow
def test_follows_a_machine_that_drifts():
    opt = new(batch_size=10)
    run(opt, 300, lambda p, c: reward(p - opt.rollouts / 300, c))
    assert -reward(opt.predict(GRID) - 1, GRID).mean() < 0.1  # 0.5 for the run's average


def test_too_many_sensors_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"at most 100,000 values.*height, width"):
        cmore.GlobalCMORE([0], 1, 200_000)


@pytest.mark.slow
def test_passes_the_paper_on_its_quadratic():
    task = Quadratic(0)
    opt = cmore.GlobalCMORE.from_policy(task.start, seed=0)
    while opt.rollouts < 3450:
        task.practise(opt)
    assert task.score(opt.predict)["log_reward"] > 10.1
