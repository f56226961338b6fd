"""What every optimiser promises."""

import copy
import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import arrays_of, same_policy, train
from threadpoolctl import threadpool_info, threadpool_limits

import cmore
from cmore.models import APG, CrossValidated, NuclearNorm, Ridge, RidgePCA
from cmore.optimizers.base import to_bytes

PRETRAINING = np.random.default_rng(0).uniform(-1, 1, (50, 2))
KINDS = {
    "cmore": (cmore.CMORE, {}),
    "global": (cmore.GlobalCMORE, {}),
    "printed": (cmore.CMORE, {"normalize": False, "entropy_decay": 0.998, "kl_bound": 0.3}),
    "nuclear": (cmore.CMORE, {"model": NuclearNorm(), "memory": 0.5}),
    "ridge": (cmore.CMORE, {"model": Ridge()}),
    "pca": (cmore.CMORE, {"model": RidgePCA(2).pretrained(PRETRAINING)}),
    "apg": (cmore.CMORE, {"model": CrossValidated([APG(steps=40, min_steps=30)], every=50)}),
    "creps": (cmore.CREPS, {}),
    "creps-pca": (cmore.CREPS, {"components": 2, "pca_contexts": PRETRAINING}),
    "ccmaes": (cmore.CCMAES, {}),
    "more": (cmore.MORE, {}),
}


@pytest.fixture(params=KINDS)
def make(request):
    cls, options = KINDS[request.param]
    shape = () if cls is cmore.MORE else (2,)
    return lambda **more: cls(
        np.zeros(3), 1, *shape, **{"batch_size": 30, "seed": 0, **options, **more}
    )


def contexts_for(opt):
    return lambda n, rng: rng.uniform(-1, 1, (n, *opt.policy.context_shape))


def reward(params, contexts):
    return -np.sum((params - 1 - contexts.sum(axis=1, keepdims=True)) ** 2, axis=1)


def rollouts(opt, n, seed=0):
    contexts = contexts_for(opt)(n, np.random.default_rng(seed))
    params = opt.policy.sample(contexts, seed)
    return contexts, params, reward(params, contexts)


def budget(opt):
    return 300 if isinstance(opt, cmore.GlobalCMORE) else 1800


def test_solves_an_easy_problem(make):
    opt = make()
    contexts = rollouts(opt, 200, seed=5)[0]
    before = reward(opt.predict(contexts), contexts).mean()
    train(opt, budget(opt), reward, contexts_for(opt))
    assert reward(opt.predict(contexts), contexts).mean() > 0.01 * before
    counts = [(i, 30 * i) for i in range(1, budget(opt) // 30 + 1)]
    assert [(r.update, r.rollouts) for r in opt.history] == counts


def test_continues_bit_for_bit_from_mid_batch(make, tmp_path):
    opt = train(make(bounds=[[-1.5, 1.5]] * 3), 120, reward, contexts_for(make()))
    opt.tell(*rollouts(opt, 7))
    opt.save(tmp_path / "run.npz")
    loaded = cmore.load(tmp_path / "run.npz")
    for each in (opt, loaded):
        train(each, 120, reward, contexts_for(opt), seed=1)
    assert type(loaded) is type(opt)
    assert same_policy(loaded.policy, opt.policy)
    assert loaded.history == opt.history


def test_rollouts_may_come_singly_or_all_at_once(make):
    singly, together = make(), make()
    data = rollouts(singly, 70)
    for rollout in zip(*data, strict=True):
        singly.tell(*rollout)
    together.tell(*data)
    assert len(singly.history) == 2
    assert same_policy(singly.policy, together.policy)


def test_bad_input_is_named_and_changes_nothing(make):
    opt = make()
    contexts, params, rewards = rollouts(opt, 40)
    before, spoiled = to_bytes(opt), params.copy()
    spoiled[35, 1] = np.nan
    for arguments, message in [
        ((np.ones((40, 5)), params, rewards), r"contexts: expected shape .* got shape \(40, 5\)"),
        ((contexts, params[:, :2], rewards), r"params: expected shape \(40, 3\).*\(40, 2\)"),
        ((contexts, spoiled, rewards), r"params: expected finite .* nan at index \(35, 1\)"),
        ((contexts, params * 1e200, rewards), "params: expected magnitudes"),
        ((contexts, params, rewards[:5]), r"rewards: expected shape \(40,\).*\(5,\)"),
        ((contexts, params, ["a"] * 40), "rewards: expected real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            opt.tell(*arguments)
    with pytest.raises(ValueError, match="contexts: expected finite"):
        opt.ask([np.inf, 0])
    assert to_bytes(opt) == before


def test_an_interrupted_update_changes_nothing(make, monkeypatch):
    opt = make()
    before, update, calls = to_bytes(opt), type(opt)._update, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return update(*arguments)

    monkeypatch.setattr(type(opt), "_update", interrupted)
    with pytest.raises(KeyboardInterrupt):
        opt.tell(*rollouts(opt, 70))
    assert to_bytes(opt) == before


def test_failed_rollouts_are_counted_and_warned_about_once(make):
    opt = make()
    contexts, params, rewards = rollouts(opt, 90)
    rewards[:30], rewards[31:60], rewards[70] = np.nan, np.inf, -np.inf
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        opt.tell(contexts[:40], params[:40], rewards[:40])
        opt.tell(contexts[40:], params[40:], rewards[40:])
    assert len(caught) == 1
    assert (opt.failed, [r.failed for r in opt.history]) == (60, [30, 29, 1])
    assert opt.history[0].kl == 0 <= opt.history[2].kl < 100
    assert opt.history[2].kl or not np.array_equal(opt.predict(contexts), make().predict(contexts))


def test_flat_rewards_leave_the_policy_intact(make):
    opt = make()
    start = opt.policy
    train(opt, 300, lambda params, contexts: np.full(len(params), 0.1), contexts_for(opt))
    assert same_policy(opt.policy, start)


def test_arrays_are_neither_modified_nor_aliased(make):
    opt, twin = make(), make()
    data = rollouts(opt, 45)
    copies = [array.copy() for array in data]
    opt.tell(*data)
    twin.tell(*copies)
    for array, original in zip(data, copies, strict=True):
        np.testing.assert_array_equal(array, original)
        array[:] = 7
    opt.predict(copies[0])[:] = 7
    opt.history.clear()
    assert to_bytes(opt) == to_bytes(twin)
    assert not any(array.flags.writeable for array in arrays_of(opt.policy))


def test_bounds_hold_and_an_optimum_on_one_is_found(make):
    opt = make(bounds=[[-0.5, 0.5], [-9, 9], [-np.inf, np.inf]])
    train(opt, budget(opt), lambda p, c: -np.sum((p - 1) ** 2, axis=1), contexts_for(opt))
    contexts = rollouts(opt, 100)[0]
    assert np.abs(opt.ask(contexts)[:, 0]).max() <= 0.5
    assert np.abs(opt.predict(contexts) - [0.5, 1, 1]).mean() < 0.1


def test_starts_from_a_policy(make):
    opt = make()
    policy = train(opt, 60, reward, contexts_for(opt)).policy
    assert type(opt).from_policy(policy, batch_size=10).policy is policy


def test_a_column_of_rewards_and_short_forms_of_bounds_are_accepted(make):
    opt, twin = make(bounds=(None, 2)), make(bounds=[[-np.inf, 2]] * 3)
    contexts, params, rewards = rollouts(opt, 30)
    opt.tell(contexts, params, rewards[:, None])
    twin.tell(contexts, params, rewards)
    assert to_bytes(opt) == to_bytes(twin)
    expected = [[-np.inf, np.inf], [0, np.inf], [-1, 1]]
    assert make(bounds=[None, (0, None), (-1, 1)]).bounds.tolist() == expected


def test_outcomes_may_be_missing_and_the_first_fix_their_width(make):
    opt = make()
    contexts, params, rewards = rollouts(opt, 3)
    opt.tell(contexts, params, rewards)
    opt.tell(contexts, params, rewards, outcomes=[[1, None], None, [np.nan, 4]])
    opt.tell(contexts[0], params[0], rewards[0], outcomes=[5, 6])
    before = to_bytes(opt)
    for wrong in (np.ones((3, 3)), np.ones((2, 2)), [1, 2, 3], [["a", "b"]] * 3, [[1], [1, 2], []]):
        with pytest.raises(ValueError, match="outcomes: expected"):
            opt.tell(contexts, params, rewards, outcomes=wrong)
    assert to_bytes(opt) == before
    gap = [np.nan, np.nan]
    np.testing.assert_array_equal(
        opt._waiting.outcomes, [gap] * 3 + [[1, np.nan], gap, [np.nan, 4], [5, 6]]
    )


def test_copies_go_on_alike_and_apart(make):
    opt = make()
    opt.tell(*rollouts(opt, 7))
    twins = [copy.copy(opt), copy.deepcopy(opt), pickle.loads(pickle.dumps(opt)), opt]
    ends = {to_bytes(train(each, 30, reward, contexts_for(opt))) for each in twins}
    assert len(ends) == 1
    assert (opt.rollouts, opt.due) == (37, 23)


def test_threads_lose_no_tell_and_leave_blas_as_it_was(make, tmp_path):
    opt = make()

    def work(seed):
        for context in contexts_for(opt)(23, np.random.default_rng(seed)):
            params = opt.ask(context[None])
            time.sleep(0)
            opt.tell(context[None], params, reward(params, context[None]))
        opt.save(tmp_path / "run.npz")

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        list(pool.map(work, range(4)))
        assert threadpool_info() == before
    assert (opt.rollouts, [r.rollouts for r in opt.history]) == (92, [30, 60, 90])
    assert to_bytes(cmore.load(tmp_path / "run.npz")) == to_bytes(opt)
