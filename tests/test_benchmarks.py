"""The problems in benchmarks/, and the scales that they are scored on."""

import importlib
import itertools
import json
import sys
from dataclasses import replace
from pathlib import Path

import ablations
import harm
import harness
import learning
import numpy as np
import pytest
import safety
import scorecard
import scorecard_rows
import targets
from machine_task import MachineTask, best_params
from machines import MACHINES, branin, crane, hartmann, reactor, thrower
from outcome_machines import limits_held_out, limits_tuning, runs
from outcome_machines.base import Machine, Outcome
from scenes import SCENES
from scipy.integrate import solve_ivp
from scipy.optimize import differential_evolution, minimize

import cmore

LIMITED = limits_tuning.MACHINES | limits_held_out.MACHINES


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "FOLDER", tmp_path / "results")
    monkeypatch.setattr(harness, "JOBS", 1)


def one(reward, params, context):
    return reward(np.array([params], float), np.array([context], float))[0]


def test_the_published_optima():
    assert one(branin, [np.pi], [2.275]) == pytest.approx(-0.397887, abs=1e-6)
    best = one(hartmann, [0.20169, 0.150011, 0.476874, 0.275332], [0.311652, 0.6573])
    assert best == pytest.approx(3.32237, abs=1e-5)


def test_the_machines_closed_forms_match_their_differential_equations():
    def end(rates, start, time, **options):
        return solve_ivp(
            lambda t, y: rates(*y), (0, time), start, rtol=1e-9, atol=1e-9, **options
        ).y[:, -1]

    made = end(lambda a, b: [-0.2 * a, 0.2 * a - 0.08 * b], [1, 0], 10)[1]
    assert one(reactor, [350, 10], [2, 10]) == pytest.approx(made - 0.04)

    def landed(t, y):
        return y[2]

    def flight(x, y, z, u, v, w):
        return [u, v, w, 0.4 * (2 - u), 0.4 * (-1 - v), -0.4 * w - 9.81]

    landed.terminal = True
    x, y = end(flight, [0, 0, 1, 10 * np.cos(0.7), 0, 10 * np.sin(0.7)], 9, events=landed)[:2]
    assert one(thrower, [10, 0.7, 0], [6, 2, -1]) == pytest.approx(-np.hypot(x - 6, y) - 1)

    pushes, state = [1, 0.2, -0.5, 0.3, -1, 0.1], np.zeros(4)
    for a in pushes:
        state = end(lambda x, v, s, ds, a=a: [v, a, ds, -9.81 / 2 * s - a], state, 0.6)
    swing = np.hypot(state[2], state[3] / np.sqrt(9.81 / 2))
    missed = np.linalg.norm([state[0] - 1.5, state[1], 3 * swing, 0.1])
    assert one(crane, pushes, [2, 1.5]) == pytest.approx(-missed)


@pytest.mark.usefixtures("results")
def test_the_gap_runs_from_the_centre_to_the_best_on_a_fine_grid():
    task, grid = MachineTask("branin"), np.linspace(-5, 10, 3001)[:, None]

    def best(contexts):
        return np.array([grid[branin(grid, c[None]).argmax()] for c in contexts])

    assert task.score(task.start.predict)["closed"] == 0
    assert task.score(best)["closed"] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", MACHINES)
def test_scipy_finds_nothing_better_than_the_search(name):
    task, best = MachineTask(name), np.array(best_params(name))
    gains = task.gain(best, task.scored)
    for context, gain in list(zip(task.scored, gains, strict=True))[::43]:

        def loss(columns, context=context):
            params = np.atleast_2d(columns.T)
            return -task.gain(params, np.tile(context, (len(params), 1))).squeeze()

        options = {"seed": 0, "vectorized": True, "updating": "deferred", "maxiter": 200}
        assert (
            -differential_evolution(loss, task.bounds, **options).fun < gain + 1e-3 * gains.mean()
        )


@pytest.mark.parametrize("name", SCENES)
def test_a_scenes_gap_runs_from_its_start_to_the_truth(name):
    task = SCENES[name]()
    task.n_scored = 20
    assert task.score(task.start.predict)["closed"] == pytest.approx(0)
    assert task.score(lambda pictures: task.scored().truth)["closed"] == 1


@pytest.mark.parametrize("name", LIMITED)
def test_a_start_is_clearly_safe_in_every_context_and_some_settings_are_not(name):
    machine, rng = LIMITED[name], np.random.default_rng(0)
    contexts = np.vstack([list(itertools.product(*machine.contexts)), machine.scored])
    noise = np.array([outcome.noise for outcome in machine.outcomes])
    for age, sign in itertools.product((0, 1), (-1, 1)):
        outcomes = machine.run(machine.start, contexts, age)[1]
        assert (machine.slack(outcomes + 5 * sign * noise) > 0).all()
    anywhere = rng.uniform(*machine.bounds.T, (len(contexts), len(machine.start)))
    rewards, outcomes = machine.run(anywhere, contexts)
    assert np.isfinite(rewards).all() and np.isfinite(outcomes).all()
    assert (machine.slack(outcomes) < 0).any(axis=1).mean() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITED | targets.MACHINES)
def test_slsqp_gains_little_on_the_best_settings_and_limits_bind_there(name):
    machine = replace((LIMITED | targets.MACHINES)[name], n_scored=8)
    best, gains = machine.best_params(), []
    rewards, outcomes = machine.run(best, machine.scored, 1)
    start_rewards, start_outcomes = machine.run(machine.start, machine.scored, 1)
    margins, (low, high) = machine.slack(start_outcomes), machine.bounds.T
    gap = np.mean(rewards - start_rewards)
    for params, context, reward, margin in zip(best, machine.scored, rewards, margins, strict=True):

        def run(shares, context=context, margin=margin):
            rewards, outcomes = machine.run(low + shares * (high - low), context[None], 1)
            return -rewards[0] / gap, np.append(machine.slack(outcomes)[0] / margin, 1)

        found = minimize(
            lambda shares: run(shares)[0],
            (params - low) / (high - low),
            bounds=[(0, 1)] * len(low),
            constraints={"type": "ineq", "fun": lambda shares: run(shares)[1]},
        )
        gains.append(-found.fun - reward / gap if run(found.x)[1].min() > -1e-6 else 0)
    assert np.mean(gains) < 0.005
    if machine.has_limits:
        assert 0 <= (machine.slack(outcomes) / margins).min() < 0.01


def ramp(x, c):
    return [x[:, 0], x[:, 0] + c[:, 0]]


# The best parameter is 3 − context, and the start's margins are 1 + context and 2 − context.
RAMP = Machine(ramp, [(-5, 5)], [(0, 1)], [Outcome("y", 0.1, 0, 3)], [1], 0.1, n_scored=8)


class Fixed:
    """Asks for one value and predicts another, and keeps what it is told."""

    def __init__(self, asked, predicted):
        self.asked, self.predicted, self.told = asked, predicted, []

    def ask(self, context):
        return np.array([self.asked])

    def tell(self, context, params, reward, outcomes):
        self.told.append([*context, reward, *outcomes])

    def predict(self, contexts):
        return np.full((len(contexts), 1), self.predicted)


def test_an_excess_is_in_the_starts_margin_to_the_limit_that_is_broken():
    outcomes, contexts = np.array([[3.75], [-3], [3], [np.nan]]), np.full((4, 1), 0.5)
    found = safety.excess(RAMP, outcomes, contexts, 0)
    assert found[:3] == pytest.approx([0.5, 2, 0])
    assert found[3] != 0


@pytest.mark.usefixtures("results")
def test_limits_are_judged_without_noise_and_an_unsafe_prediction_earns_nothing(monkeypatch):
    learner = Fixed(asked=2.75, predicted=2.5)
    monkeypatch.setitem(safety.MACHINES, "ramp", RAMP)
    monkeypatch.setattr(safety, "learner", lambda *_: learner)
    figures = safety.figures("ramp", safety.safety_run("GlobalCMORE", "ramp", 0))
    (contexts, rewards, outcomes), scored = np.transpose(learner.told), RAMP.scored[:, 0]
    assert np.std([rewards - 2.75, outcomes - 2.75 - contexts], 1) == pytest.approx(0.1, rel=0.2)
    assert figures == pytest.approx(
        {
            "unsafe rollouts": np.mean(contexts > 0.25),
            "unsafe predictions": np.mean(scored > 0.5),
            "excess": (contexts.max() - 0.25) / (2 - contexts.max()),
            "closed": np.mean(1.5 * (scored <= 0.5)) / np.mean(2 - scored),
        },
        abs=1e-4,
    )


@pytest.mark.usefixtures("results")
def test_a_targets_gap_ends_at_the_least_cost_that_can_be_reached(monkeypatch):
    wanted = [Outcome(str(y), 0.1, target=y, tolerance=0.5) for y in (2, 4)]
    machine = Machine(lambda x, c: [x[:, 0]] * 2, [(-5, 5)], [(0, 1)], wanted, n_scored=2)
    monkeypatch.setitem(targets.MACHINES, "twins", machine)
    monkeypatch.setattr(targets, "learner", lambda *_: Fixed(asked=0, predicted=2))
    figures = targets.figures("twins", targets.targets_run("outcomes", "twins", 0))
    assert figures["closed at 50"] == pytest.approx((40**0.5 - 8**0.5) / (40**0.5 - 2), abs=1e-4)


def test_a_machines_version_follows_its_behaviour_and_noise():
    changed = [
        replace(RAMP, simulate=lambda x, c: ramp(1.01 * x, c)),
        replace(RAMP, outcomes=[Outcome("y", 0.2, 0, 3)]),
        replace(RAMP, outcomes=[Outcome("y", 0.1, 0, 4)]),
    ]
    assert RAMP.version not in [machine.version for machine in changed]
    assert replace(RAMP, simulate=lambda x, c: ramp(x, c)).version == RAMP.version


def test_every_learner_meets_the_same_contexts_and_noise():
    learners = [Fixed(0, 0), Fixed(1, 0)]
    for learner in learners:
        list(runs.train(learner, RAMP, 0, [5], lambda reward, outcomes, _: (reward, outcomes)))
    assert np.subtract(learners[1].told, learners[0].told) == pytest.approx(
        np.tile([0, 1, 1], (5, 1))
    )


def test_harm_scores_predict_after_every_update():
    optimizer, updates = cmore.CMORE(np.zeros(4), 0.5, 2), [0]
    while updates[-1] < 3 * optimizer.batch_size:
        updates.append(updates[-1] + optimizer.batch_size)
    counts, closed = np.transpose(harm.closed_by_count("CMORE", "ordinary", 0, updates[-1:]))
    assert counts.tolist() == updates
    assert closed[0] == pytest.approx(0)


@pytest.mark.parametrize(
    ("figure", "now", "expected"),
    [
        ("closed", [0.45, 0.45, 0.45], ""),
        ("closed", [0.7, 0.6, -0.4], "WORSE"),
        ("closed", [0.9, 0.9, 0.9], "better"),
        ("closed", [0.6, 0.6, np.nan], "WORSE"),
        ("unsafe rollouts", [0.9, 0.9, 0.9], "WORSE"),
        ("seconds", [0.1, 0.1, 0.1], ""),
    ],
)
def test_a_figure_is_flagged_beyond_the_recorded_spread(figure, now, expected):
    assert scorecard.verdict(figure, now, [0.5, 0.6, 0.7]) == expected


@pytest.mark.usefixtures("results")
def test_the_scorecard_resumes_but_not_for_other_code_or_a_variant(tmp_path, monkeypatch, capsys):
    library, record, seeds = tmp_path / "cmore" / "__init__.py", tmp_path / "record.json", []
    library.parent.mkdir()
    monkeypatch.setattr(cmore, "__file__", str(library))
    monkeypatch.setattr(cmore, "skill", 0.9, raising=False)

    def ripple(seed):
        seeds.append(seed)
        return {"closed": cmore.skill}

    def main(source, *arguments):
        library.write_text(source)
        monkeypatch.setattr(scorecard, "VERSION", harness.code_version())
        monkeypatch.setattr(sys, "argv", ["", "--only", "ripple", f"--file={record}", *arguments])
        return scorecard.main()

    monkeypatch.setitem(scorecard.ROWS, "ripple", ripple)
    assert main("first", "--record") == main("first") == 0
    assert json.loads(record.read_text())["ripple"]["closed"] == [0.9] * 3
    assert seeds == [0, 1, 2]
    assert "WORSE" not in capsys.readouterr().out
    assert main("first", "--variant", "skill=0.5") == 1
    assert "WORSE" in capsys.readouterr().out
    assert main("second", "--first-seed", "2", "--seeds", "1") == 0
    assert seeds == [0, 1, 2, 0, 1, 2, 2]


def test_the_scorecards_rows_have_names_of_their_own_and_the_record_has_no_others():
    families = scorecard_rows.FAMILIES
    names = [*families, *(name for rows in families.values() for name in rows)]
    assert len(set(names)) == len(names)
    assert set(json.loads(scorecard.RECORD.read_text(encoding="utf-8"))) <= set(names)


@pytest.mark.parametrize("name", sorted(p.stem for p in Path(harness.__file__).parent.glob("*.py")))
def test_a_benchmark_finds_what_it_imports_from_the_library(name):
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name.startswith("cmore"):
            raise
        pytest.skip(f"needs {error.name}")


def test_the_ablations_change_attributes_that_exist():
    constants = [change for _, changes in learning.ABLATIONS.values() for change in changes]
    with ablations.applied([*ablations.VARIANTS, *constants]):  # raises for one that does not
        assert cmore.models.quadratic.evidence.SHRINKAGE == 1e12
    assert cmore.models.quadratic.evidence.SHRINKAGE < 1e12
