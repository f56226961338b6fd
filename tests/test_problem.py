"""The problem file, and the conversions between the user's words and the optimiser's vectors."""

import math
import re

import numpy as np
import pytest

from cmore import Problem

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
        ("temperature = {}", "temperature = { shape = [3] }", "context.temperature.shape"),
        ("width", "Passes", "outcomes.Passes"),
        ("width", "reward", "outcomes.reward"),
        ("log = true", "log = True", "pressure = "),
    ],
)
def test_a_mistake_is_reported_with_its_key(tmp_path, right, wrong, key):
    with pytest.raises(ValueError, match=re.escape(key)) as caught:
        load(tmp_path, GLUE.replace(right, wrong))
    assert "expected" in str(caught.value) and "p.toml" in str(caught.value)
