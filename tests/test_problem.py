"""The problem file, and the conversions between the user's words and the optimiser's vectors."""

import datetime
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from cmore import Problem
from cmore.problem.outcomes import OutcomeGoals
from cmore.problem.printing import format_number, format_param
from cmore.problem.variables import Parameter

FIXTURES = Path(__file__).parent / "fixtures" / "problems"
WELD = (FIXTURES / "v2.toml").read_text()
GLUE = """
goal = "minimize"
[params]
pressure = { low = 0.01, high = 100, log = true, start = 2 }
passes = { low = 1, high = 8, integer = true }
gap = { value = 0.4 }
[context]
temperature = {}
material = { choices = ["pla", "abs"] }
[outcomes]
width = {}
"""


def load(folder, text=GLUE, encoding="utf-8"):
    (folder / "p.toml").write_bytes(text.encode(encoding))
    return Problem.load(folder / "p.toml")


@pytest.fixture
def glue(tmp_path):
    return load(tmp_path)


def test_the_optimisers_start_follows_from_the_ranges(glue):
    np.testing.assert_allclose(glue.mean, [math.log(2), 4.5])
    np.testing.assert_allclose(glue.sigma, [math.log(10), 2])
    np.testing.assert_allclose(glue.bounds, [[math.log(0.01), math.log(100)], [0.5, 8.5]])
    assert (glue.context_shape, glue.frame_shape, glue.sign) == ((3,), None, -1)


def test_new_bounds_move_the_start_and_are_checked(glue):
    np.testing.assert_allclose(glue.with_bounds([[5, 50], [2, 3]]).mean, [math.log(5), 2.5])
    with pytest.raises(ValueError, match=r"params\.pressure\.low"):
        glue.with_bounds([[-1, 1], [2, 3]])


def test_parameters_come_back_in_the_users_units(glue):
    stored = glue.decode_params([[0.0, 3.6], [math.log(100), 0.5], [-99, 8.5]])
    assert stored.tolist() == [[1, 4, 0.4], [100, 1, 0.4], [0.01, 8, 0.4]]
    assert repr(glue.named(stored[0])) == "{'pressure': 1.0, 'passes': 4, 'gap': 0.4}"
    assert glue.encode_params(stored[0]).tolist() == [0, 4]
    assert glue.params({"Pressure": "2.25"}, stored[0]).tolist() == [2.25, 4, 0.4]
    for wrong in ({"passes": 2.5}, {"pressure": 0}, {"presure": 1}, {"passes": None}, [1, 2]):
        with pytest.raises(ValueError, match=r"params.*expected"):
            glue.params(wrong, stored[0])


def test_contexts_are_taken_by_label(glue):
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"note": ["x"], "material": ["abs"], "temperature": [21.5]})
    forms = [table, table.iloc[0], next(table.itertuples()), [21.5, "abs"]]
    for given in [*forms, {"material": "ABS", "temperature": "21.5"}]:
        assert glue.encode_contexts(glue.context(given)).tolist() == [21.5, 0, 1]
    plain = Problem.plain(1, 2, None, ["load", "temp"])
    assert plain.context(pd.Series({"temp": 2, "load": 1})).tolist() == [1, 2]
    assert plain.context(pd.Series([1, 2])).tolist() == [1, 2]
    assert Problem.plain(1, 2).context(pd.Series({"c1": 2, "c0": 1})).tolist() == [1, 2]
    assert Problem.plain(1, 2).context(pd.Series({"y": 2, "x": 1})).tolist() == [2, 1]
    assert Problem.plain(2, 0, ["kp", "kd"]).params(pd.Series({"kd": 2, "kp": 1})).tolist() == [
        1,
        2,
    ]
    with pytest.raises(ValueError, match="got 'y'"):
        plain.context(pd.Series({"y": 2, "x": 1}))
    with pytest.raises(ValueError, match="expected one of 'pla', 'abs', got 'petg'"):
        glue.context({"temperature": 1, "material": "petg"})
    with pytest.raises(ValueError, match="got 'temp'"):
        glue.context({"temp": 1, "material": "pla"})


@pytest.mark.parametrize("gap", [None, math.nan, "", "NA"])
def test_a_missing_reading_is_the_recent_median(glue, gap):
    seen = glue.seen([[1001, 1], [-999, 1], [1003, 0], [math.nan, math.nan]])
    stored = glue.context({"temperature": gap, "material": gap})
    assert glue.named_context(stored) == {"temperature": None, "material": None}
    assert Problem.from_json(seen.to_json()).encode_contexts(stored).tolist() == [1001, 0, 1]
    assert seen == glue


def test_a_sensor_that_starts_late_makes_no_jump(glue):
    early, late = np.array([[math.nan, 0]] * 3), np.array([[1000.0, 0], [1002, 0]])
    first = glue.seen(early)
    told = np.vstack([first.encode_contexts(early), first.seen(late).encode_contexts(late)])
    assert told[:, 0].tolist() == [0, 0, 0, -1, 1]


def test_a_frame_comes_before_the_sensors(tmp_path):
    problem = load(tmp_path, GLUE.replace("[outcomes]", "eye = { shape = [6, 8] }\n[outcomes]"))
    frame = np.arange(48, dtype=np.uint8).reshape(6, 8)
    stored = problem.context({"temperature": 0.1, "material": "pla", "eye": frame})
    assert problem.encode_contexts(stored).tolist() == [*range(48), 0.1, 1, 0]
    assert (problem.context_shape, problem.frame_shape) == ((51,), (6, 8))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_any_editors_file_is_read(tmp_path, glue, encoding):
    assert load(tmp_path, GLUE.replace("\n", "\r\n"), encoding) == glue


@pytest.mark.parametrize(
    ("right", "wrong", "key"),
    [
        ('"minimize"', '"lowest"', "goal"),
        ("[params]", "[parameters]", "parameters"),
        ("low = 0.01", "low = 0", "params.pressure.low"),
        ("low = 0.01", "lo = 0.01", "params.pressure.lo"),
        ("low = 0.01", 'low = "0.01"', "params.pressure.low"),
        ("start = 2", "start = 200", "params.pressure.start"),
        ("start = 2", "sigma = nan", "params.pressure.sigma"),
        ("log = true", "log = 1", "params.pressure.log"),
        ("high = 8", "high = 1", "params.passes.high"),
        ("high = 8", "high = 8.5", "params.passes.high"),
        ("high = 8,", "", "params.passes.high"),
        ("{ value = 0.4 }", "0.4", "params.gap"),
        ('"pla"', '"ABS"', "context.material.choices"),
        ("temperature = {}", "temperature = { shape = [3, 2] }", "context.temperature.shape"),
        ("width", "Passes", "outcomes.Passes"),
        ("width", "reward", "outcomes.reward"),
        ("log = true", "log = True", "pressure = "),
        ("high = 8", "high = 8, step = 1.5", "params.passes.step"),
        ("high = 8", "high = 8, step = 8", "params.passes.step"),
        ("start = 2", "step = 0", "params.pressure.step"),
        ('"pla", "abs"', '"1.1", "1.10"', "'1.1' equals '1.10' as a number"),
    ],
)
def test_a_mistake_is_reported_with_its_key(tmp_path, right, wrong, key):
    with pytest.raises(ValueError, match=re.escape(key)) as caught:
        load(tmp_path, GLUE.replace(right, wrong))
    assert "expected" in str(caught.value) and "p.toml" in str(caught.value)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("version = 2", "version = 4", "newer cmore"),
        ("start = 180", "start = 182", "steps of 5 from 100, such as 180 or 185, got 182"),
        ("argon = { low = 0, high = 1 }", "argon = { choices = [1, 2] }", "the choice 'argon'"),
        ("target = 6, tolerance = 0.5", "target = 6", "width: expected a target together with"),
        ("tolerance = 0.5", "tolerance = 0", "width.tolerance"),
        ('"wanted_depth",', '"depht",', "under [context] (wanted_depth, thickness), got 'depht'"),
        ('"wanted_depth",', '"alloy",', "got the choice 'alloy'"),
        ("max = 334", "min = 400, max = 334", "peak.max"),
        ("max = 334", "high = 334", "peak.high: unknown key"),
        ('"helium"]', '"thickness"]', "gas.sum: expected names of parameters"),
        ('"helium"]', '"Argon"]', "gas.sum: expected each name once"),
        ('["argon", "helium"]', '"argon + helium"', "gas.sum: expected names such as"),
        ("equals = 1", "equals = 1, max = 2", "gas: expected a sum with either"),
        ("max = 3.5", "max = 1.7", "expected a start that meets heat (0.01 current + 2 helium"),
    ],
)
def test_a_mistake_in_a_target_limit_step_or_constraint(tmp_path, right, wrong, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(tmp_path, WELD.replace(right, wrong))


@pytest.fixture
def weld():
    return Problem.load(FIXTURES / "v2.toml")


@pytest.mark.parametrize(
    ("version", "mean", "filled"),
    [(1, [math.log(2), 4.5], [22, 0, 1]), (2, [180, 0.5, 0.5], [3, 0, 1, 2])],
)
def test_each_version_of_the_file_and_of_the_json_means_what_it_did(version, mean, filled):
    stored = Problem.from_json((FIXTURES / f"v{version}.json").read_text())
    assert stored == Problem.load(FIXTURES / f"v{version}.toml")
    for problem in (stored, pickle.loads(pickle.dumps(stored))):
        np.testing.assert_allclose(problem.mean, mean)
        assert problem.encode_contexts(np.full(problem.stored_shape, np.nan)).tolist() == filled
        assert (problem.minimize, problem.has_reward) == (True, version == 1)


def test_the_json_of_version_3_keeps_which_fixed_parameters_were_once_varied():
    problem = Problem.from_json((FIXTURES / "v3.json").read_text())
    assert problem.encode_contexts([7], [1, 3]).tolist() == [3 - 0.5, 7]
    assert problem.encode_contexts([7]).tolist() == [0, 7]


def test_a_log_scales_sigma_is_one_step_up_from_the_start():
    problem = Problem.load(FIXTURES / "v1.toml")
    assert problem.decode_params(problem.mean + problem.sigma)[0] == pytest.approx(2 + 6)


def test_a_log_scale_gives_back_what_was_typed(glue):
    typed = [[k / 100, 1, 0.4] for k in range(1, 10_000, 7)]
    assert glue.decode_params(glue.encode_params(typed)).tolist() == typed


def test_new_bounds_leave_an_open_log_scale_open():
    params = {"a": {"log": True, "start": 1, "sigma": 1}, "b": {"low": 0, "high": 1}}
    problem = Problem.from_dict({"params": params})
    assert problem.with_bounds([[0, math.inf], [0, 2]]).mean.tolist() == [0, 1]
    assert problem.with_bounds([[0, 5], [0, 1]]).bounds[0] == pytest.approx(
        [-math.inf, math.log(5)]
    )


def test_the_cost_is_the_root_mean_square_of_the_misses_in_tolerances(weld):
    contexts = weld.encode_contexts([weld.context([depth, "brass", 9]) for depth in (3, 4, 4)])
    outcomes = [[7.5, 1.8, 335], [6, 4, math.nan], [math.nan, 4, 334]]
    np.testing.assert_allclose(weld.goals.cost(outcomes, contexts), [12.5**0.5, 0, math.nan])
    assert np.argwhere(weld.goals.violations(outcomes)).tolist() == [[0, 2]]
    plain = [{"target": 6, "tolerance": 0.5}, {"target": {"context": 0}, "tolerance": 0.3}, {}]
    assert OutcomeGoals.parse(plain, 4).cost(outcomes, contexts)[0] == pytest.approx(12.5**0.5)
    assert OutcomeGoals.parse([{}, {}], 4) is None
    with pytest.raises(ValueError, match="expected an index into 0 context values"):
        OutcomeGoals.parse(plain, 0)


def test_a_goal_beside_targets_asks_for_a_reward(tmp_path):
    problem = load(tmp_path, 'goal = "maximize"\n' + WELD)
    assert problem.has_reward and problem.goals.has_reward and not problem.minimize


def test_a_target_must_be_read_and_is_never_shifted(weld):
    for context in ([None, "brass", 1], {"alloy": "brass", "thickness": 1}):
        with pytest.raises(ValueError, match=r"wanted_depth.*gives a target"):
            weld.context(context)
    late = weld.seen([[math.nan, 0, 1]]).seen([[3, 0, 1]])
    assert late.goals.targets(late.encode_contexts([[3, 0, 1]]))[0, 1] == 3


def test_a_time_is_read_in_seconds(glue):
    noon = datetime.datetime(2026, 3, 2, 12, tzinfo=datetime.UTC)
    texts = "2026-03-02 12:00", "2026-03-02T12:00:00Z", "2026-03-02T14:00+02:00"
    for given in (*texts, noon, np.datetime64("2026-03-02T12:00")):
        assert glue.context([given, "pla"])[0] == noon.timestamp()
    assert glue.context(["2026-03-02", "pla"])[0] == noon.timestamp() - 12 * 3600
    assert glue.context(["9:30", "pla"])[0] == 9.5 * 3600
    with pytest.raises(ValueError, match="a time such as 2026-03-02"):
        glue.context(["03/02/2026", "pla"])


def test_a_gymnasium_dict_fills_numbered_sensors():
    names = "grip", "arm_joints_0", "arm_joints_1"
    tables = {"params": {"a": {"low": 0, "high": 1}}, "context": {name: {} for name in names}}
    seen = {"arm": {"joints": np.array([2.0, 3.0])}, "grip": np.array([1.0])}
    assert Problem.from_dict(tables).context(seen).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="got 'arm_joints_2'"):
        Problem.from_dict(tables).context(seen | {"arm": {"joints": np.zeros(3)}})


@pytest.mark.parametrize(
    ("keys", "value", "text"),
    [
        ({"low": 1550, "high": 1550.5}, 1550.29738, "1550.2974"),
        ({"low": 32768, "high": 32769}, 32768.62049, "32768.62"),
        ({"low": 0, "high": 99.996}, 99.9959, "99.996"),
        ({"low": 0, "high": 10}, 10.0001, "10.0001"),
        ({"low": 1e-6, "high": 100, "log": True}, 3.14159e-5, "3.142e-05"),
        ({"low": 0, "high": 5000, "step": 0.125}, 4000.125, "4000.125"),
        ({"low": -1, "high": 1}, -1e-9, "0"),
    ],
)
def test_a_value_prints_with_the_digits_of_its_range(keys, value, text):
    assert format_param(Parameter("x", **keys), value) == text


def test_the_ends_of_a_narrow_range_print_apart():
    assert [format_number(1.79e9 + t, 1740) for t in (600, 2340)] == ["1790000600", "1790002340"]
