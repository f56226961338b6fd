"""Which logged rows are new, and which a study holds already."""

import json
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import cmore
from cmore.study.importing import steps as importing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a certain case says nothing
GEARS = {"gear": [1, 2, 3, 1, 2, 3], "reward": [0, 1, 0, 0, 1, 1]}  # which any day could give
X = {"x": {"low": 0, "high": 1}}


def problem(params=X, **tables):
    return cmore.Problem.from_dict({"params": params} | tables)


@pytest.fixture
def new(tmp_path):
    def new(problem):
        """A study that makes no update, as these tests are about what it stores."""
        return cmore.Study.create(tmp_path / "s.db", problem, method="local", batch_size=500)

    return new


@pytest.fixture
def gearbox(new):
    return new(problem({"gear": {"low": 1, "high": 3, "integer": True}}))


@pytest.fixture
def plain(tmp_path):
    return cmore.Study.create(tmp_path / "s.db", cmore.CMORE([0, 0, 0], 1, 2, batch_size=500))


def measured(n, columns=("c0", "c1", "p0", "p1", "p2", "reward")):
    return pd.DataFrame(np.random.default_rng(0).random((n, len(columns))), columns=columns)


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("started", lambda i: f"2026-03-02 10:{i:02}:07"),
        ("started", lambda i: datetime(2026, 3, 2, 10, 0, 1, 1000 * i + 1000)),
        ("Zeit", lambda i: f"02.03.2026 {i + 1}:15"),
        ("timestamp", lambda i: 1_790_000_000 + i),
        ("part_id", lambda i: f"A-{i}"),
        ("serial", lambda i: 2**60 + i),
    ],
)
def test_ids_and_times_tell_equal_rows_apart(gearbox, column, cell):
    first, second = (
        pd.DataFrame(GEARS | {column: [cell(i + n) for i in range(6)]}) for n in (0, 6)
    )
    assert [gearbox.add(log) for log in (first[:4], first, second, first, second)] == [
        4,
        2,
        6,
        0,
        0,
    ]
    assert gearbox.add(pd.concat([second, first]), force=True) == 0


def test_another_day_is_imported_and_the_same_day_is_uncertain(gearbox, cli):
    def imported(day, *options):
        pd.DataFrame({"date": f"2026-03-{day}"} | GEARS).to_csv("log.csv", index=False)
        result = cli("import", gearbox.path, "log.csv", *options)
        return json.loads(result.out)["imported"], result.err

    with pytest.warns(UserWarning) as caught:
        assert imported("02") == imported("03") == (6, "")
        assert not caught
        gearbox.add(pd.read_csv("log.csv"))
    assert "6 row(s) (0-5) have the values of stored trials, such as trial 7" in str(
        caught[0].message
    )
    assert imported("03", "--force")[0] == 6
    assert gearbox.status()["completed"] == 18


@pytest.mark.parametrize(
    ("first", "again"),
    [
        ("2026-03-02T10:15:22", "3/2/2026 10:15"),
        ("2026-03-02T10:15:22", "02/03/2026 10:15:22"),
        ("2026-03-02T22:15:22", "3/2/26 10:15:22 PM"),
        ("2026-03-02T10:15:22.7", "02.03.2026 10:15:23"),
        ("2026-03-02T10:15:22.123456", "2026-03-02 10:15:22.123000"),
        ("2026-03-02T10:15:22+01:00", "2026-03-02T09:15:22Z"),
        ("2026-03-02T10:15:22+01:00", "2026-03-02 10:15:22"),
        ("007", "7.0"),
    ],
)
def test_a_label_that_was_saved_in_another_form_is_the_same(gearbox, first, again):
    rows = [pd.DataFrame({"id": [label], "gear": 1, "reward": 0}) for label in (first, again)]
    assert [gearbox.add(row) for row in rows] == [1, 0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("02/03/2026", "03/02/2026"),
        ("2026-03-02", "2026-03-01 23:59"),
        ("2026-03-02 10:15", "2026-03-02 10:16:01"),
        ("2026-03-02 10:15:22.123", "2026-03-02 10:15:22.124"),
    ],
)
def test_neighbouring_times_are_different(gearbox, first, second):
    rows = [pd.DataFrame({"when": [label], "gear": 1, "reward": 0}) for label in (first, second)]
    assert [gearbox.add(row) for row in rows] == [1, 1]


@pytest.mark.parametrize("labels", [{}, {"run": range(1, 7)}])
def test_forcing_adds_the_uncertain_rows_and_doubles_no_other(gearbox, labels):
    monday = pd.DataFrame(GEARS | labels)
    tuesday = monday.assign(reward=[0, 1, 0, 7, 8, 1])
    assert gearbox.add(monday) == 6
    with pytest.warns(UserWarning, match=r"4 row\(s\) \(0-2, 5\).*force=True"):
        assert gearbox.add(tuesday) == 2
    assert gearbox.add(tuesday, force=True) == 4
    assert sorted(t.reward for t in gearbox.trials()) == sorted([*monday.reward, *tuesday.reward])


def test_a_dated_row_is_not_a_trial_that_was_told_long_after(gearbox):
    gearbox.tell(gearbox.ask([]), 1, params=[2])
    row = pd.DataFrame({"gear": [2], "reward": 1})
    with pytest.warns(UserWarning, match="left out"):
        assert gearbox.add(row.assign(date=next(gearbox.trials()).told_at[:10])) == 0
    assert gearbox.add(row.assign(date="2020-03-02")) == 1


def test_a_controllers_own_log_is_recognised_by_its_digits(plain):
    rows = []
    for i in range(3):
        trial = plain.ask([0, 1])
        plain.tell(trial, 1)
        rows.append({"time": f"2020-03-02 10:0{i}", "c0": 0, "c1": 1, "reward": 1} | trial.named)
    assert plain.add(pd.DataFrame(rows), force=True) == 0


def test_a_sequence_of_results_is_recognised_where_each_alone_is_not(gearbox):
    log = pd.DataFrame(GEARS).assign(reward=[12.5, 47.1, 80.3, 33.9, 0, 61.7])
    assert gearbox.add(log) == 6 and gearbox.add(log) == 0
    with pytest.warns(UserWarning, match="left out"):
        assert gearbox.add(log[1:2]) == 0


def test_likely_copies_are_imported_with_a_warning(plain):
    log = measured(3).assign(id=[11, 12, 13])
    plain.add(log)
    with pytest.warns(UserWarning, match=r"\(0\).*trial 2, but other values.*from trial 4"):
        assert plain.add(log[1:].assign(c0=[5, log.c0[2]])) == 1
    with pytest.warns(UserWarning, match="trial 1, but another id or date"):
        assert plain.add(log[:1].assign(id=21)) == 1


@pytest.mark.parametrize(
    "form", ["%.15g", "%.10g", "%.6g", "%.6f", "%.4e", "%.4f", "f4", "f4 text"]
)
@pytest.mark.parametrize("rounded_first", [False, True])
def test_a_log_that_was_saved_again_is_recognised(plain, form, rounded_first):
    log = measured(40).assign(c1=0.1, time=1_790_000_000.25 + np.arange(40))
    log.loc[3, "reward"] = np.nan
    copy = log.astype("f4") if "f4" in form else log.map(lambda value: float(form % value))
    copy = copy.astype(str) if "text" in form else copy
    if form in ("%.6g", "%.4e"):  # which leaves nothing of a clock
        copy = copy.drop(columns="time")
    first, second = (copy, log) if rounded_first else (log, copy)
    with pytest.warns(UserWarning, match=r"1 row\(s\) failed"):
        assert [plain.add(first[:30]), plain.add(second[::-1])] == [30, 10]


def test_rollouts_that_only_look_alike_are_kept(plain):
    params, short = [0.123456789, 1.23456789, 2.3456789], [0.123457, 1.23457, 2.34568]
    plain.add([([0, 1], params, 1.4), ([0, 1], [0.5213, 1, 2], 1.0)])
    assert plain.add([([0, 1], short, 1.0), ([0, 2], short, 1.4), ([0, 1], params, np.nan)]) == 3
    with pytest.warns(UserWarning, match="such as trial 2, but have too few digits"):
        assert plain.add([([0, 1], [0.521, 1, 2], 1.0)]) == 1
    assert plain.add([([0, 1], np.add(params, 1e-7), 1.4)]) == 1


def test_a_clocks_first_digits_are_no_evidence(new):
    study = new(problem(context={"t": {}}))
    logs = [[([1_790_000_000 + 60 * i], [1], 0) for i in range(n, n + 5)] for n in (0, 5)]
    assert [study.add(log) for log in logs * 2] == [5, 5, 0, 0]  # 300 is not 240, rounded


def test_a_run_noted_by_hand_is_not_taken_for_one_of_many_alike(plain):
    best = [2.25, 7.31, 4.06]
    near = best + np.random.default_rng(0).normal(0, 0.002, (20, 3))
    plain.add(([0, 1], params, 0.42 + params[0] - best[0]) for params in near)
    with pytest.warns(UserWarning, match="too few digits"):
        assert plain.add([([0, 1], best, 0.42)]) == 1


def test_values_past_the_first_few_count_too(tmp_path):
    study = cmore.Study.create(tmp_path / "s.db", cmore.CMORE([0], 1, 40))
    context = np.random.default_rng(0).random(40)
    other = np.append(context[:-1], 0.5)
    assert [study.add([(c, [1], 0)]) for c in (context, context.astype("f4"), other)] == [1, 0, 1]


@pytest.mark.parametrize("shape", [[6, 8, 3], [18, 24, 3], [12, 16]])
@pytest.mark.parametrize("from_files", [False, True])
def test_a_log_is_recognised_after_its_frames_are_resized(new, tmp_path, shape, from_files):
    frames = np.random.default_rng(0).integers(256, size=(5, 24, 32, 3), dtype=np.uint8)
    log = [({"eye": frame, "t": 1}, [0.5], 1) for frame in frames]  # only the frames differ
    if from_files:
        for i, frame in enumerate(frames):
            Image.fromarray(frame).save(tmp_path / f"{i}.png")
        paths = [tmp_path / f"{i}.png" for i in range(5)]
        log = pd.DataFrame({"eye": paths, "t": 1, "x": 0.5, "reward": 1})
    study = new(problem(context={"eye": {"shape": [12, 16, 3]}, "t": {}}))
    assert study.add(log[:3]) == 3
    study.configure(problem(context={"eye": {"shape": shape}, "t": {}}))
    assert [study.add(rows) for rows in (log[3:4], log, log)] == [1, 1, 0]


def test_a_log_is_recognised_after_its_variables_are_renamed_or_added_to(new):
    log = measured(4, ["feed", "reward", "speed", "t"]).assign(m=["pla", "asb"] * 2)
    study = new(problem({"feed": X["x"]}, context={"m": {"choices": ["pla", "asb"]}}))
    study.add(log[:3])
    context = {"material": {"choices": ["abs", "pla"]}, "t": {}}
    past = {"x": "feed", "material": "m", "abs": "asb", "speed": 0.5, "t": np.nan}
    study.configure(problem(X | {"speed": X["x"]}, context=context), past=past)
    with pytest.warns(UserWarning, match="trial 3: t is filled in"):
        assert study.add(log) == 1
    *_, last = study.trials()
    assert (last.named["x"], last.named_context["material"]) == (log.feed[3], "abs")


def test_an_old_log_does_not_undo_corrected_parameters(plain):
    log = measured(3)
    plain.add(log)
    plain.amend(2, params={"p1": 0.25})
    assert plain.add(log) == 0


def test_with_targets_the_outcomes_are_the_result_and_history_is_kept_as_it_was_run(new):
    params = {"a": {"low": 0, "high": 10, "step": 5}, "b": {"low": 0, "high": 10, "integer": True}}
    constraints = {"total": {"sum": ["a", "b"], "max": 10}}
    outcomes = {"width": {"target": 6, "tolerance": 0.5}}
    study = new(problem(params, outcomes=outcomes, constraints=constraints))
    log = pd.DataFrame({"a": 7.2, "b": 9.5, "width": [5.1234567, 6.7654321]})
    assert [study.add(rows) for rows in (log[:1], log[1:], log, log.round(6))] == [1, 1, 0, 0]
    assert study.add([([], [5, 5], None, {"width": 7}), ([], [5, 5], np.nan)]) == 2
    assert [t.params.tolist() for t in study.trials()] == [[7.2, 9.5]] * 2 + [[5, 5]] * 2
    assert [t.cost for t in study.trials()][2:] == [2, None]


def test_other_outcomes_make_another_rollout_unless_the_reward_tells(new):
    study = new(problem(outcomes={"peak": {}}))
    assert [study.add([([], [1], 0, [peak])]) for peak in (300, 310)] == [1, 1]
    with pytest.warns(UserWarning, match=r"peak is 310 \(was 300\)"):
        assert [study.add([([], [1], np.pi, [peak])]) for peak in (300, 310, None)] == [1, 0, 0]


def test_rows_are_compared_while_others_write_and_import(plain, monkeypatch):
    log, find_matches = measured(6), importing.find_matches

    def beside_others(*arguments):
        monkeypatch.setattr(importing, "find_matches", find_matches)
        with closing(sqlite3.connect(plain.path, timeout=0)) as db:
            db.execute("BEGIN EXCLUSIVE")  # fails if the import holds any lock
        cmore.Study(plain.path).add(log[:4])
        return find_matches(*arguments)

    monkeypatch.setattr(importing, "find_matches", beside_others)
    assert plain.add(log) == 2
    assert sorted(t.reward for t in plain.trials()) == sorted(log.reward)
    before = Path(plain.path).read_bytes()
    assert plain.add([]) == plain.add(log) == 0 and Path(plain.path).read_bytes() == before


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_pieces_of_a_log_add_each_rollout_once(gearbox, seed):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame({"gear": rng.integers(1, 4, 40), "reward": rng.integers(0, 2, 40)})
    log["started"] = pd.Timestamp("2026-03-02 23:30:07") + pd.to_timedelta(range(40), "min")
    seen = set()
    for form in rng.permutation(
        ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M:%S %p"] * 2
    ):
        piece = log.sample(15, random_state=rng)
        added = gearbox.add(piece.assign(started=piece.started.dt.strftime(str(form))))
        assert added == len(set(piece.index) - seen)
        seen |= set(piece.index)
