"""Steps and linear constraints, against brute force, CVXPY and exact decimal arithmetic."""

import itertools
import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmore import Problem
from cmore.problem.feasible import FeasibleSet


def problem_of(params, **constraints):
    return Problem.from_dict({"params": params, "constraints": constraints})


def shares(names, **keys):
    return {name: {"low": 0, "high": 1, **keys} for name in names}


def draws(problem, n=100, reach=2, seed=0):
    noise = np.random.default_rng(seed).standard_normal((n, len(problem.free)))
    return problem.mean + reach * problem.sigma * noise


def typed(number):
    return Decimal(repr(float(number)))


def meets(constraints, values, slack=0):
    """In decimal arithmetic, on the values as they print."""
    for entry in constraints.values():
        total = sum(typed(weight) * typed(values[name]) for name, weight in entry["sum"].items())
        low, high = (typed(entry.get("equals", entry.get(*end))) for end in ENDS)
        if not low - typed(slack) <= total <= high + typed(slack):
            return False
    return True


ENDS = ("min", -np.inf), ("max", np.inf)
WEIGHTS = (1, 1, 1, -1, 2, 3, -2, 0.5, 0.3, 0)


def random_grid_problem(rng):
    """A few parameters with steps, under constraints that may be impossible; and all its points."""
    params, grids = {}, []
    for name in "abcd"[: rng.integers(2, 5)]:
        low, step = rng.choice([0, 0, 0.1, -0.5, 1]), rng.choice([0.05, 0.1, 0.25, 0.3, 1])
        grids.append([typed(low) + k * typed(step) for k in range(rng.integers(2, 7))])
        high = float(grids[-1][-1]) + rng.choice([0, 0.4 * step])
        params[name] = {"low": low, "high": high, "step": step}
        params[name]["log"] = bool(low > 0 and rng.random() < 0.5)
    constraints = {}
    for name in "xyz"[: rng.integers(1, 4)]:
        weights = dict(zip(params, [1, *rng.choice(WEIGHTS, len(params) - 1)], strict=True))
        terms = zip(weights.values(), grids, strict=True)
        level = float(sum(typed(weight) * rng.choice(grid) for weight, grid in terms))
        constraints[name] = {"sum": weights, str(rng.choice(["equals", "min", "max"])): level}
    everywhere = (dict(zip(params, point, strict=True)) for point in itertools.product(*grids))
    return params, constraints, list(everywhere)


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 600), marks=pytest.mark.slow)])
def test_grids_under_constraints_agree_with_brute_force(seeds):
    hits, refused = [], 0
    for seed in seeds:
        params, constraints, points = random_grid_problem(np.random.default_rng(seed))
        feasible = [list(point.values()) for point in points if meets(constraints, point)]
        if not feasible:
            with pytest.raises(ValueError, match="no setting") as caught:
                problem_of(params, **constraints)
            named = {k: v for k, v in constraints.items() if f" {k} (" in str(caught.value)}
            assert not any(meets(named, point) for point in points)
            for name in named:  # and each that is named is needed for the conflict
                rest = {k: v for k, v in named.items() if k != name}
                assert any(meets(rest, point) for point in points)
            refused += 1
            continue
        problem, allowed = problem_of(params, **constraints), np.array(feasible, dtype=float)
        found = problem.decode_params(encoded := draws(problem, 40))
        assert set(map(tuple, found.tolist())) <= set(map(tuple, allowed.tolist()))
        np.testing.assert_array_equal(
            problem.decode_params(problem.encode_params(allowed)), allowed
        )
        relaxed, scale = (
            problem.feasible.decode(problem.feasible.relaxed(encoded)),
            problem.feasible.scale,
        )
        best = np.linalg.norm((allowed - relaxed[:, None]) / scale, axis=2).min(axis=1)
        hits += (np.linalg.norm((found - relaxed) / scale, axis=1) <= best + 1e-9).tolist()
    assert refused > 0 and np.mean(hits) > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxed_point_is_the_quadratic_programs(seed):
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    sigma, weights = 10 ** rng.uniform(-3, 3, 8), rng.choice(WEIGHTS, (4, 8))
    weights[3] = weights[0]  # says the same twice
    weights = weights / sigma
    ends = [{"equals": 0}, {"max": 0.5}, {"min": -0.2, "max": 0.1}, {"max": 0}]
    constraints = [{"sum": row, **end} for row, end in zip(weights, ends, strict=True)]
    bounds = np.column_stack([-sigma, 2 * sigma])
    bounds[0] = -np.inf, np.inf
    feasible = FeasibleSet.parse(None, constraints, bounds, np.zeros(8), sigma)
    points = 3 * rng.standard_normal((20, 8))
    y, sums = cp.Variable(points.shape), (weights * sigma).T
    rules = [y @ sums[:, 0] == 0, y @ sums[:, 1] <= 0.5, y @ sums[:, 2] >= -0.2]
    rules += [y @ sums[:, 2] <= 0.1, y[:, 1:] >= -1, y[:, 1:] <= 2]
    cp.Problem(cp.Minimize(cp.sum_squares(y - points)), rules).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(feasible.relaxed(points * sigma) / sigma, y.value, atol=2e-4)


MIXED = {
    "flow": {"low": 0.01, "high": 10, "log": True},
    "dose": {"start": 0.3, "sigma": 1, "log": True, "step": 0.1},
    "passes": {"low": 1, "high": 8, "integer": True},
    "gap": {"value": 0.4},
    "trim": {"low": 0, "high": 1, "step": 0.3},
    "offset": {"start": 0.05, "sigma": 1, "step": 0.2},
}
MIXED_CONSTRAINTS = {
    "total": {"sum": {"flow": 1, "dose": 1, "gap": 1, "trim": 1}, "equals": 2},
    "load": {"sum": {"passes": 0.5, "dose": 2, "offset": -1}, "max": 3},
}


@pytest.fixture(scope="module")
def mixed():
    return problem_of(MIXED, **MIXED_CONSTRAINTS)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(-20, 20) | st.floats(-1e6, 1e6) | st.just(np.nan), min_size=5, max_size=5)
)
def test_every_kind_of_parameter_keeps_to_the_constraints_as_it_prints(mixed, encoded):
    values = mixed.named(mixed.decode_params(encoded))
    assert meets(MIXED_CONSTRAINTS, values)
    assert typed(values["dose"]) % typed(0.1) == 0 and values["dose"] > 0
    assert values["trim"] in (0, 0.3, 0.6, 0.9) and values["passes"] in range(1, 9)
    assert (typed(values["offset"]) - typed(0.05)) % typed(0.2) == 0
    assert 0.01 <= values["flow"] <= 10


def test_a_mixture_on_a_grid_reaches_every_recipe():
    problem = problem_of(shares("abc", step=0.05), gas={"sum": list("abc"), "equals": 1})
    recipes = {tuple(row) for row in problem.decode_params(draws(problem, 10_000, 1.5)).tolist()}
    twentieths = [(a, b, 20 - a - b) for a in range(21) for b in range(21 - a)]
    assert recipes == {tuple(k / 20 for k in recipe) for recipe in twentieths}


def test_sparse_solutions_are_found_far_from_the_start():
    params = {name: {"low": 0, "high": 600, "integer": True} for name in "abc"}
    constraints = {"price": {"sum": {"a": 0.37, "b": 0.91, "c": 1.13}, "equals": 200}}
    problem = problem_of(params, **constraints)
    found = problem.decode_params(encoded := draws(problem))
    assert all(meets(constraints, problem.named(row)) for row in found)
    a, b = np.mgrid[:601, :601].reshape(2, -1)
    c, remainder = np.divmod(20_000 - 37 * a - 91 * b, 113)
    allowed = np.column_stack([a, b, c])[(remainder == 0) & (c >= 0)]
    relaxed = problem.feasible.relaxed(encoded)
    best = np.linalg.norm(allowed - relaxed[:, None], axis=2).min(axis=1)
    assert np.linalg.norm(found - relaxed, axis=1).mean() < 1.5 * best.mean()


def test_a_printed_mixture_still_adds_up():
    constraints = {"gas": {"sum": dict.fromkeys("abcd", 1), "equals": 1}}
    problem = problem_of(shares("abcd"), **constraints)
    for row in problem.decode_params(draws(problem, 20)):
        assert meets(constraints, problem.named(row), slack=1e-12)
        printed = problem.printed(row)
        assert meets(constraints, printed) and max(map(len, printed.values())) <= 5
        np.testing.assert_allclose(list(map(float, printed.values())), row, atol=2e-3)


def test_a_default_start_is_moved_in_and_a_given_one_stays():
    gas = {"sum": list("abc"), "equals": 1}
    assert problem_of(shares("abc"), gas=gas).mean.tolist() == [0.333, 0.333, 0.334]
    params = shares("a", start=0.8) | shares("bc")
    assert problem_of(params, gas=gas).mean.tolist() == [0.8, 0.1, 0.1]
    assert problem_of({"a": {"low": 0, "high": 1, "step": 0.4}}).mean.tolist() == [0.4]


def test_new_bounds_keep_the_grid_and_the_constraints():
    params = shares("a", step=0.05, start=0.2) | shares("b", step=0.05, start=0.8)
    problem = problem_of(params, gas={"sum": ["a", "b"], "equals": 1})
    narrow = problem.with_bounds([[0.42, 0.58], [0, 1]])
    assert sorted({*narrow.decode_params(draws(narrow))[:, 0]}) == [0.45, 0.5, 0.55]
    assert narrow.mean.tolist() == [0.45, 0.55]
    exact = problem_of(shares("ab", start=0.123456), gas={"sum": ["a", "b"], "max": 1})
    assert exact.with_bounds([[0, 2], [0, 1]]).mean.tolist() == [0.123456] * 2
    with pytest.raises(ValueError, match=r"no setting .* gas"):
        problem.with_bounds([[0.6, 1], [0.6, 1]])


@pytest.mark.parametrize(
    ("params", "constraint", "message"),
    [
        (shares("ab"), {"min": 2.001}, "ranges meets gas (a + b >= 2.001)"),
        (shares("ab", step=0.3), {"equals": 1}, "ranges and steps meets gas (a + b = 1)"),
        (shares("ab", step=0.1), {"equals": 1.00000001}, "ranges and steps meets gas"),
        (shares("ab", start=0.4), {"equals": 1}, "expected a start that meets gas (a + b = 1)"),
        (shares("ab", value=0.4) | shares("c"), {"equals": 1}, "ranges meets gas"),
        (shares("ab", step=0.1, start=0.45), {"max": 1}, "params.a.start: expected a value in"),
    ],
)
def test_what_cannot_be_met_is_refused(params, constraint, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        problem_of(params, gas={"sum": ["a", "b"], **constraint})


def test_a_set_follows_an_optimisers_new_bounds(mixed):
    assert FeasibleSet.parse(None, mixed.feasible, mixed.bounds, mixed.mean) is mixed.feasible
    old = FeasibleSet.parse(0.1, [{"sum": [1, 1], "equals": 1}], (0, 1), [0.5, 0.5])
    new = FeasibleSet.parse(None, old, [(0.63, 2), (-0.28, 1)], [0.63, 0.5])
    assert new.nearest([[0, 1], [5, -5]]).tolist() == [[0.7, 0.3], [1.2, -0.2]]


def test_an_optimisers_plain_options():
    gas = [{"sum": [1, 1, 0], "equals": 1}]
    feasible = FeasibleSet.parse([0.25, None, 5], gas, [(0, 1), (0, 1), None], [0.5, 0.5, 1])
    assert feasible.nearest([0.8, 0.3, 9.2]).tolist() == [0.75, 0.25, 11]
    assert feasible.step_sizes([0.8, 0.3, 9.2]).tolist() == [0.25, 0, 5]
    assert FeasibleSet.parse([0, 0], [], None, [1, 2]) is None
    with pytest.raises(ValueError, match="expected a start that meets"):
        FeasibleSet.parse(None, gas, (0, 1), [0.2, 0.2, 0])
    moved = FeasibleSet.parse(None, gas, (0, 1), [0.2, 0.2, 0], move_start=True)
    assert moved.start.tolist() == [0.5, 0.5, 0]
