"""Wild sensor readings, frames whose encoding changes, and logs from other controllers."""

import copy
import pickle
import warnings

import numpy as np
import pytest

import cmore
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.screen import SensorScreen

KINDS = {
    "cmore": cmore.CMORE,
    "global": cmore.GlobalCMORE,
    "creps": cmore.CREPS,
    "ccmaes": cmore.CCMAES,
}
LINEAR = {"cmore": cmore.CMORE, "creps": cmore.CREPS, "ccmaes": cmore.CCMAES, "more": cmore.MORE}
GRID = np.random.default_rng(9).uniform(-1, 1, (200, 2))


def best(c):
    return np.column_stack([1 + c[:, 0], -1 + 0.5 * c[:, 1]])


def rewards(params, c, rng):
    return -np.sum((params - best(c)) ** 2, axis=1) + 0.05 * rng.normal(size=len(c))


def sensed(opt, c):
    return c[:, :0] if isinstance(opt, cmore.MORE) else c


def situations(kind, n, rng):
    return rng.uniform(-1, 1, (n, 2)) * (kind is not cmore.MORE)


def error(opt):
    c = GRID * (not isinstance(opt, cmore.MORE))
    return np.sum((opt.predict(sensed(opt, c)) - best(c)) ** 2, axis=1).mean()


def new(kind, **options):
    return kind([0, 0], 1, *([] if kind is cmore.MORE else [2]), seed=0, **options)


def run(opt, n, at=slice(0), reading=0.0, as_failed=False):
    """`n` rollouts, of which those `at` have `reading` from the first sensor."""
    rng, done = np.random.default_rng(0), 0
    c = situations(type(opt), n, rng)
    seen, lost = c.copy(), np.zeros(n)
    seen[at, 0], lost[at] = reading, np.nan if as_failed else 0
    while done < n:
        now = slice(done, done := done + opt.due)
        params = opt.ask(sensed(opt, seen[now]))
        opt.tell(sensed(opt, seen[now]), params, rewards(params, c[now], rng) + lost[now])
    return opt


@pytest.mark.filterwarnings("ignore:a reward is NaN")
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize(
    ("at", "reading"),
    [
        ([50], -999),
        ([0], 1e30),
        ([0, 1, 70], [20, -999, 65535]),
        (slice(3, 100, 10), -999),
        (slice(10, 70), -999),
    ],
    ids=["once", "first", "several", "repeated", "stuck"],
)
def test_it_learns_as_if_a_wild_reading_had_not_come_and_says_so(kind, at, reading, monkeypatch):
    monkeypatch.setattr(cmore.GlobalCMORE, "_LEARNS_FROM_FAILURES", False)
    with pytest.warns(RuntimeWarning, match="sensor 0 .* not learned from") as caught:
        opt = run(new(kind, batch_size=50), 100, at, reading)
    without = run(new(kind, batch_size=50), 100, at, reading, as_failed=True)
    np.testing.assert_array_equal(opt.predict(GRID), without.predict(GRID))
    assert [r.glitches for r in opt.history] == [r.failed for r in without.history]
    assert {r.glitched for r in opt.history if r.glitches} == {(0,)}
    assert (len(caught), opt.failed) == (1, 0)


@pytest.mark.parametrize("kind", [cmore.CMORE, cmore.GlobalCMORE])  # the baselines need more
@pytest.mark.parametrize(("batch_size", "reading"), [(2, -999), (4, 30)])
@pytest.mark.slow
def test_a_wild_reading_that_came_too_early_to_tell_is_forgotten(kind, batch_size, reading):
    with pytest.warns(RuntimeWarning, match="sensor 0"):
        opt = run(new(kind, batch_size=batch_size, bounds=(-3, 3)), 100, [0], reading)
    assert (opt.history[0].glitches, sum(r.glitches for r in opt.history)) == (0, 1)
    assert error(opt) < 0.05  # 0.33 if the sensor is lost


LATER = np.arange(400)[:, None] >= 210
TRUE_READINGS = {
    "new range": (lambda g: g.uniform(-1, 1, (400, 1)) * np.where(LATER, 1000, 1), 4),
    "new level": (lambda g: g.uniform(-1, 1, (400, 1)) + 1000 * LATER, 4),
    "new setpoint": (lambda g: np.repeat([20.0, 21, 300, 22], 100)[:, None], 0),
    "rare one-hot": (lambda g: 1e4 * np.eye(60)[g.integers(0, 60, 400)], 0),
    "noisy one-hot": (lambda g: np.eye(9)[g.integers(0, 9, 400)] + g.normal(0, 0.01, (400, 9)), 12),
    "often off": (lambda g: g.normal(1000, 1, (400, 1)) * (g.random((400, 1)) < 0.5), 8),
    "rare material": (lambda g: g.choice([1.0, 2, 100], (400, 1), p=[0.45, 0.45, 0.1]), 8),
    "rain": (lambda g: g.exponential(size=(400, 3)) * (g.random((400, 3)) < 0.05), 1),
    "heavy tails": (lambda g: np.c_[g.standard_t(3, 400), g.lognormal(size=400)], 0),
}


@pytest.mark.parametrize("batch_size", [4, 50])
@pytest.mark.parametrize("name", TRUE_READINGS)
def test_true_readings_pass_the_screen(name, batch_size):
    draw, most = TRUE_READINGS[name]
    readings, lost = draw(np.random.default_rng(0)), 0
    screen = SensorScreen.start(readings.shape[1], 0).told(readings)
    for used in range(0, 400, batch_size):
        screen, result = screen.judge(np.ones(batch_size, dtype=bool), used)
        lost += result.notes["glitches"]
    assert lost <= most


def test_a_bright_pixel_is_no_glitch():
    rng, opt = np.random.default_rng(0), cmore.CMORE([0], 1, (6, 6), seed=0)
    frames = rng.integers(0, 3, (50, 6, 6), dtype=np.uint8)
    frames[7, 2, 2] = 255
    opt.tell(frames, opt.ask(frames), rng.normal(size=50))
    assert opt.history[0].glitches == 0


def scenes(n, rng):
    """An orange square somewhere on a noisy grey table."""
    frames = rng.integers(100, 110, (n, 12, 12, 3), dtype=np.uint8)
    for frame, (row, column) in zip(frames, rng.integers(0, 9, (n, 2)), strict=True):
        frame[row : row + 3, column : column + 3] = 230, 120, 20
    return frames


def told_of(kind, contexts, **options):
    opt = kind([0], 1, contexts.shape[1:], seed=0, batch_size=500, **options)
    for context in contexts:
        opt.tell(context, opt.ask(context), 0.0)
    return opt


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize(
    ("usual", "changed", "message"),
    [
        (lambda f: f, lambda f: f / 255, "values run from 0 to 1"),
        (lambda f: f / 255, lambda f: f, "values run far above 1"),
        (lambda f: f, lambda f: f[..., ::-1], "RGB to BGR"),
        (lambda f: np.moveaxis(f, -1, 1), lambda f: np.moveaxis(f[..., ::-1], -1, 1), "BGR"),
    ],
    ids=["to 0-1", "to 0-255", "to BGR", "channels first"],
)
def test_frames_whose_encoding_changes_get_a_warning(kind, usual, changed, message):
    rng = np.random.default_rng(0)
    opt = pickle.loads(pickle.dumps(told_of(kind, usual(scenes(20, rng)))))
    frame = changed(scenes(1, rng))[0]
    for call in (opt.predict, opt.ask, lambda frame: opt.tell(frame, [0], 0.0)):
        with pytest.warns(RuntimeWarning, match=message):
            call(frame)
    opt.predict(frame)  # once told, such a frame is among the usual ones


def test_8_bit_and_float_frames_can_share_a_batch():
    rows = (
        np.array([(np.full((3, 4), value),)], [("frame", dtype, (3, 4))])
        for value, dtype in ((200, np.uint8), (0.5, np.float32))
    )
    first, second = (Rollouts(row, np.zeros((1, 1)), np.zeros(1)) for row in rows)
    joined = (first + second).contexts
    assert joined.itemsize == 3 * 4 * 4
    assert joined["frame"].mean(axis=(1, 2)).tolist() == [200, 0.5]


def test_a_frame_is_screened_apart_from_its_sensors():
    frames = scenes(21, np.random.default_rng(0)).reshape(21, -1)
    opt = told_of(cmore.GlobalCMORE, np.c_[frames, np.full(21, 900)], frame_shape=(12, 12, 3))
    with pytest.warns(RuntimeWarning, match="values run from 0 to 1"):
        opt.predict(np.append(frames[0] / 255, 900))


def test_dark_frames_and_objects_of_any_colour_get_no_warning(recwarn):
    rng = np.random.default_rng(0)
    frames = scenes(200, rng)
    frames[:, :3, :3] = rng.integers(0, 256, (200, 1, 1, 3))
    frames[:, 9:, 9:] = 230, 120, 20  # if the only orange turned blue, that would look like BGR
    frames[50], frames[60], frames[70] = 0, 1, frames[70] // 8
    told_of(cmore.CMORE, frames)
    assert not recwarn.list


def old(c):
    return np.column_stack([0.6 + 0.5 * c[:, 0], -0.4 + 0.25 * c[:, 1]])


UNEXPLORED_LOGS = {
    "constant": lambda c, noise: np.full(c.shape, 0.3),
    "whole": lambda c, noise: np.ones(c.shape),
    "linear": lambda c, noise: old(c).round(4),
    "curved": lambda c, noise: old(np.tanh(3 * c)),
    "steps": lambda c, noise: old(np.sign(c)),
    "jitter": lambda c, noise: old(c) + 0.02 * noise,
    "tied": lambda c, noise: noise[:, [0, 0]],
    "far": lambda c, noise: -4 + 0.3 * noise,
}


def log_of(kind, controller, n=200):
    rng = np.random.default_rng(1)
    c = situations(kind, n, rng)
    params = controller(c, rng.normal(size=c.shape))
    return c[:, : 0 if kind is cmore.MORE else 2], params, rewards(params, c, rng)


def no_wider(after, before):
    return np.all(after.covariance.diagonal() <= before.covariance.diagonal() * (1 + 1e-9))


linear = pytest.mark.parametrize("kind", LINEAR.values(), ids=LINEAR)


@linear
@pytest.mark.parametrize("name", UNEXPLORED_LOGS)
def test_a_log_that_explored_nothing_here_is_as_no_log(kind, name):
    opt = new(kind)
    with pytest.warns(RuntimeWarning, match="--demos") as caught:
        opt.tell(*log_of(kind, UNEXPLORED_LOGS[name]))
    assert len(caught) == 1
    assert {(r.unused, r.unexplored, r.kl) for r in opt.history} == {(50, (0, 1), 0)}
    np.testing.assert_array_equal(run(opt, 50).policy.offset, run(new(kind), 50).policy.offset)


@linear
@pytest.mark.filterwarnings("ignore:these rollouts vary")
@pytest.mark.parametrize("batch_size", [10, 50])
def test_old_logs_do_not_undo_what_was_learned(kind, batch_size):
    trained = run(new(kind, batch_size=batch_size), 250)
    for name in ("constant", "linear", "jitter", "far"):
        opt = copy.copy(trained)
        opt.tell(*log_of(kind, UNEXPLORED_LOGS[name], 100))
        assert error(opt) <= error(trained), name
        assert no_wider(opt.policy, trained.policy), name


@linear
def test_only_the_parameter_that_a_log_varied_moves(kind):
    opt = new(kind)
    before, start = error(opt), opt.policy
    with pytest.warns(RuntimeWarning, match=r"parameters \[1\]"):
        opt.tell(*log_of(kind, lambda c, noise: old(c) + noise * [0.7, 0]))
    assert not opt.policy.offset[1] and not opt.policy.gain[1].any()
    assert error(opt) < before - 0.8
    assert no_wider(opt.policy, start)


@linear
@pytest.mark.parametrize("width", [0.5, 2])
def test_a_log_that_explored_teaches_and_widens_nothing(kind, width):
    opt = new(kind)
    start = opt.policy
    opt.tell(*log_of(kind, lambda c, noise: old(c) + width * noise, 300))
    assert error(opt) < (0.01 if issubclass(kind, cmore.CMORE) else 0.5)
    assert no_wider(opt.policy, start)


@linear
@pytest.mark.filterwarnings("ignore:these rollouts vary")
@pytest.mark.parametrize("width", [0, 0.1])
def test_demonstrations_and_then_the_same_log(kind, width):
    log = log_of(kind, lambda c, noise: old(c) + width * noise, 300)
    opt = kind.from_policy(cmore.imitate(*log[:2], sigma=0.03), seed=0)
    before, start = error(opt), opt.policy
    opt.tell(*log)
    assert error(opt) <= before
    assert no_wider(opt.policy, start)


@pytest.mark.parametrize(
    "as_run", [lambda p: p, np.round, lambda p: np.log(np.maximum(1, np.exp(p).round()))]
)
def test_bounds_and_whole_numbers_are_not_taken_for_a_log(as_run):
    rng = np.random.default_rng(0)
    opt = cmore.CMORE([1, 0, 0], 1, 2, bounds=[(0, 3), None, (-1, 0.2)], batch_size=25, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for c in rng.uniform(-1, 1, (24, 25, 2)):
            p = opt.ask(c)
            p[:, 0] = as_run(p[:, 0])
            targets = np.column_stack([np.full(25, 1.05), c[:, 0], np.ones(25)])
            opt.tell(c, p, -np.sum((p - targets) ** 2, axis=1))
    assert not any(record.unused for record in opt.history)
    np.testing.assert_allclose(opt.predict([0.5, 0])[1:], [0.5, 0.2], atol=0.05)


def test_a_poor_model_of_a_log_is_not_followed_far_from_it():
    scene, rng = np.random.default_rng(0), np.random.default_rng(101)
    looks, effects = scene.normal(size=(3, 144)), scene.normal(size=(3, 4)) / 2
    hidden = rng.uniform(-1, 1, (400, 3))
    frames = (hidden @ looks + 0.1 * rng.normal(size=(400, 144))).reshape(400, 12, 12)
    right = 1 + hidden @ effects
    params = right / 2 + 0.4 * rng.normal(size=right.shape)
    opt = cmore.CMORE(np.zeros(4), 1, (12, 12), seed=0)
    opt.tell(frames, params, -np.sum((params - right) ** 2, axis=1))
    assert np.sum((opt.predict(frames) - right) ** 2) < np.sum(right**2)


def test_the_late_results_of_many_workers_are_not_taken_for_a_log():
    rng, opt, running = np.random.default_rng(0), new(cmore.CMORE, batch_size=10), []
    for c in rng.uniform(-1, 1, (240, 2)):
        running.append((c, opt.ask(c)))
        if len(running) > 16:
            c, params = running.pop(0)
            opt.tell(c, params, -np.sum((params - 60) ** 2))
    np.testing.assert_allclose(opt.predict([0, 0]), 60, atol=0.1)  # only by widening on the way
