"""Choices, held and shared values, and batches, in `GlobalCMORE` itself."""

import itertools
import runpy
import warnings

import numpy as np
import pytest

import cmore
from cmore.policy.request import still_pending

YIELDS = np.array([[10.0, 60, 30, 20], [55, 5, 25, 70]])  # by substrate and ligand
BEST_HEAT = np.array([0.2, 0.7, 0.5, 0.35])  # for each ligand
SUBSTRATES = np.eye(2)


def react(params, contexts):
    ligand, heat = params[..., 0].astype(int), params[..., 1]
    return YIELDS[contexts.argmax(axis=-1), ligand] - 80 * (heat - BEST_HEAT[ligand]) ** 2


def chemist(seed=0, **options):
    return cmore.GlobalCMORE([0, 0.5], 0.25, 2, [[0, 3], [0, 1]], seed, choices=[4, 0], **options)


@pytest.fixture(scope="module")
def trained():
    opt, contexts = chemist(), np.tile(SUBSTRATES, (4, 1))
    for _ in range(5):
        params = opt.ask(contexts)
        opt.tell(contexts, params, react(params, contexts))
    return opt


def test_the_best_choice_and_its_own_best_number_follow_the_context(trained):
    np.testing.assert_allclose(trained.predict(SUBSTRATES), [[1, 0.7], [3, 0.35]], atol=0.08)


def test_an_exported_and_a_saved_policy_choose_alike(trained, tmp_path):
    trained.policy.save(tmp_path / "p.py")
    trained.save(tmp_path / "c.npz")
    act, expected = runpy.run_path(str(tmp_path / "p.py"))["predict"], trained.predict(SUBSTRATES)
    np.testing.assert_allclose([act(each) for each in SUBSTRATES], expected, atol=1e-6)
    np.testing.assert_allclose(cmore.load(tmp_path / "c.npz").predict(SUBSTRATES), expected)


def test_a_held_value_is_kept_and_the_rest_is_chosen_for_it(trained):
    held = trained.predict(SUBSTRATES[1], hold={1: 0.9})
    truths = react(np.column_stack([np.arange(4), np.full(4, 0.9)]), SUBSTRATES[1])
    assert held.tolist() == [truths.argmax(), 0.9]
    assert trained.forecast(SUBSTRATES[0], hold={0: 2}).params[0] == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda opt: opt.ask([1, 0], hold={0: 4}), "hold"),
        (lambda opt: opt.ask([1, 0], hold={1: 1.5}), "hold"),
        (lambda opt: opt.ask([1, 0], hold={2: 0}), "hold"),
        (lambda opt: opt.ask([1, 0], shared=[7]), "shared"),
        (lambda opt: opt.tell([1, 0], [0.5, 0.5], 1), "position"),
        (lambda opt: opt.tell([1, 0], [4, 0.5], 1), "position"),
    ],
)
def test_a_value_that_cannot_be_set_is_refused_and_changes_nothing(call, cause):
    opt = chemist()
    with pytest.raises(ValueError, match=cause):
        call(opt)
    np.testing.assert_array_equal(opt.ask(SUBSTRATES), chemist().ask(SUBSTRATES))


def test_a_space_too_large_to_list_is_searched():
    weights = np.random.default_rng(0).normal(size=(8, 4))  # 65,536 settings
    opt = cmore.GlobalCMORE([0] * 8, 1, 0, seed=0, choices=[4] * 8)
    for _ in range(6):
        params = opt.ask(none := np.empty((10, 0)))
        opt.tell(none, params, weights[np.arange(8), params.astype(int)].sum(axis=1))
    found = weights[np.arange(8), opt.predict(np.empty(0)).astype(int)].sum()
    assert found - weights.mean(axis=1).sum() > 0.85 * (weights.max(1) - weights.mean(1)).sum()


def test_a_first_batch_fills_the_space_and_balances_the_choices():
    params = chemist().ask(np.tile(SUBSTRATES, (8, 1)))
    assert np.ptp(np.bincount(params[:, 0].astype(int), minlength=4)) <= 2
    assert np.diff(np.sort([0, 1, *params[:, 1]])).max() < 0.15  # 0.2 for uniform draws


def test_many_single_asks_spread_as_a_batch_does():
    opt = cmore.GlobalCMORE([0, 0], 1, 0, seed=0, choices=[3, 4])
    settings = {tuple(opt.ask(np.empty(0))) for _ in range(12)}
    assert settings == set(itertools.product(range(3), range(4)))


def test_a_shared_parameter_has_one_value_and_the_others_differ(trained):
    opt = cmore.GlobalCMORE.from_policy(chemist().policy, seed=1)
    for each in (opt, trained):
        params = each.ask(np.tile(SUBSTRATES, (3, 1)), shared=[1])
        assert np.ptp(params[:, 1]) == 0 < np.ptp(params[:, 0])


def oven(**options):
    """The reward rises with the sum of two settings, which must stay under 1."""
    return cmore.GlobalCMORE([0, 0], 1, 0, seed=0, outcomes=[{"max": 1}], **options)


def test_plates_under_a_limit_hold_different_settings_and_keep_it():
    opt, none, plates = oven(), np.empty((12, 0)), []
    for _ in range(3):
        plates.append(params := opt.ask(none))
        opt.tell(none, params, params.sum(axis=1), params.sum(axis=1, keepdims=True))
    assert (plates[0][:3] == 0).all() and np.linalg.norm(plates[0], axis=1).max() < 0.25
    assert [len(np.unique(plate.round(3), axis=0)) for plate in plates] == [10, 12, 12]
    assert np.sum(plates, axis=2).max() < 1 and opt.predict(none[0]).sum() > 0.6


def test_under_a_limit_an_untried_choice_is_announced_and_a_bad_one_is_left():
    opt, heats, warned = oven(choices=[3, 0]), np.array([0.0, -0.3, 1.5]), []
    for _ in range(24):
        trial = opt.suggest(np.empty(0))
        choice, x = int(trial.params[0]), trial.params[1]
        warned += [choice] * ("first trial of its choice" in (trial.reason or ""))
        with warnings.catch_warnings(record=True) as broke:
            warnings.simplefilter("always")
            opt.tell(np.empty(0), trial.params, x + choice, [x + heats[choice]])
        assert not broke or warned[-1:] == [2] == [choice]
    assert sorted(warned) == [1, 2] and opt.predict(np.empty(0))[0] == 1


def test_a_trial_that_is_never_told_stops_counting():
    assert still_pending([1, 9], latest=9) == [1, 9]  # seven later results
    assert still_pending([1, 10], latest=10) == [10]
    plate = list(range(1, 13))  # of 24, whose later half has been told
    assert still_pending(plate, latest=19) == plate
    opt = chemist()
    opt.ask(SUBSTRATES[0])
    for _ in range(8):
        opt.tell(SUBSTRATES[1], opt.ask(SUBSTRATES[1]), 1.0)
    assert not len(opt._state.pending.numbers)


def test_a_first_plate_whose_numbers_are_shared_tries_each_choice_once_under_a_limit():
    with pytest.warns(match="first trial of its choice"):
        params = oven(choices=[4, 0]).ask(np.empty((8, 0)), shared=[1])
    assert np.bincount(params[:, 0].astype(int)).tolist() == [5, 1, 1, 1]
