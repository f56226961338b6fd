"""GlobalCMORE's `predict` can be used at any moment, and its draws recover from a bad start."""

import warnings

import numpy as np
import pytest
from harm import closed_by_count

import cmore


def run(opt, rollouts, reward, contexts=lambda n: np.zeros((n, 0))):
    tried, end = [], opt.rollouts + rollouts
    while opt.rollouts < end:
        seen = contexts(min(opt.due, end - opt.rollouts))
        tried.append(opt.ask(seen))
        with warnings.catch_warnings(action="ignore"):
            opt.tell(seen, tried[-1], reward(tried[-1], seen))
    return np.vstack(tried)


@pytest.mark.parametrize(
    "name",
    [
        "σ 4 times too large, crashes fail",
        "an irrelevant sensor jumps",
    ],
)
def test_predict_is_never_clearly_worse_than_the_start(name):
    assert min(closed for _, closed in closed_by_count("GlobalCMORE", name, 0, [60], 30)) > -0.1


def test_predict_stays_among_the_parameters_that_survived_a_penalty():
    """The reward rises towards a wall at 1, and the score plays its penalty down."""
    opt = cmore.GlobalCMORE([0, 0], 0.5, 0, seed=0)
    for _ in range(12):
        run(opt, 4, lambda p, c: p[:, 0] - p[:, 1] ** 2 - 1000 * (p[:, 0] > 1))
        assert opt.predict([])[0] <= 1
    assert opt.predict([])[0] > 0.7


def test_a_sensor_far_outside_its_range_counts_as_at_the_edge():
    opt, rng = cmore.GlobalCMORE([0], 1, 1, seed=0), np.random.default_rng(0)
    run(opt, 32, lambda p, c: -((p - c)[:, 0] ** 2), lambda n: rng.uniform(1, 2, (n, 1)))
    np.testing.assert_allclose(opt.predict([[-1e6], [1.5], [1e6]])[:, 0], [1, 1.5, 2], atol=0.15)


def test_it_searches_outwards_from_a_start_where_everything_fails():
    opt = cmore.GlobalCMORE([0.5] * 4, 0.25, 0, [0, 1], seed=0)
    tried = run(opt, 60, lambda p, c: np.where(p.sum(axis=1) > 1, np.nan, p[:, 0]))
    assert np.mean(tried[-20:].sum(axis=1) <= 1) > 0.5
    assert opt.predict([]).sum() <= 1


def test_a_plane_with_no_noise_is_solved_in_20_rollouts():
    opt = cmore.GlobalCMORE([0.5] * 3, 0.25, 0, [0, 1], seed=0)
    run(opt, 20, lambda p, c: p @ [3, -7, 2])
    np.testing.assert_allclose(opt.predict([]), [1, 0, 1], atol=0.02)


def test_whole_numbers_are_not_repeated_while_their_neighbours_are_untried():
    opt = cmore.GlobalCMORE([4] * 3, 2, 0, [1, 8], seed=0, steps=1)
    tried = run(opt, 48, lambda p, c: -np.abs(p - [2, 7, 4]) @ [1, 0.7, 0.5])
    assert np.unique(tried, axis=0, return_counts=True)[1].max() <= 5
    assert opt.predict([]).tolist() == [2, 7, 4]
