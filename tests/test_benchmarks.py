"""The problems in benchmarks/, and the scales that they are scored on."""

import harness
import numpy as np
import pytest
from machine_task import MachineTask, best_params
from machines import MACHINES, branin, crane, hartmann, reactor, thrower
from scenes import SCENES
from scipy.integrate import solve_ivp
from scipy.optimize import differential_evolution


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


def test_the_gap_runs_from_the_centre_to_the_best_on_a_fine_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "FOLDER", tmp_path)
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
