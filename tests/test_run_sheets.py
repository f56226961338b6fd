"""Run sheets, and results that reach a log or a sheet after its first import."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from cmore import Problem, Study
from cmore.readers.run_sheet import sheet_bytes
from cmore.study.importing.add import read_for

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*taken as failed")
HEAT, DEPTH = "heat (°C)", "depth (mm)"
TABLES = {
    "params": {"heat": {"low": 60, "high": 120, "unit": "°C"}, "dose": {"low": 0.05, "high": 0.15}},
    "context": {"steel": {"choices": ["mild", "hard"]}, "gap": {}, "nir": {"shape": [3]}},
    "outcomes": {"depth": {"unit": "mm"}},
}
REWARDS = [12.25, 47.13, 80.31, 33.97, 5.52, 61.78]


def new(path, tables=TABLES):
    """A study that makes no update, as these tests are about what it stores."""
    return Study.create(path, Problem.from_dict(tables), method="local", batch_size=500, seed=0)


def plate(study, suffix=".csv"):
    asked = [study.ask(["mild", 1 + i / 7, [1, 2, i]]) for i in range(6)]
    read = pd.read_csv if suffix == ".csv" else pd.read_excel
    return asked, read(io.BytesIO(sheet_bytes(study.problem, asked, suffix)))


@pytest.fixture
def study(tmp_path):
    return new(tmp_path / "s.db")


def state(study):
    return [(t.status, t.reward, t.named_outcomes, t.named, t.note) for t in study.trials()]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_sheet_completes_its_trials_in_parts_and_in_any_order(cli, study, suffix):
    _, sheet = plate(study, suffix)
    assert list(sheet)[:8] == ["trial", "steel", "gap", HEAT, "dose", "reward", DEPTH, "note"]

    def imported(table):
        write = table.to_csv if suffix == ".csv" else table.to_excel
        write(f"back{suffix}", index=False)
        reply = cli("import", study.path, f"back{suffix}")
        return json.loads(reply.out), reply.err

    assert imported(sheet)[0] == {"imported": 0, "already_present": 0, "waiting": 6}
    counts, said = imported(sheet.assign(reward=[None, *REWARDS[1:3], "failed", None, None])[::-1])
    assert (counts["completed"], counts["waiting"]) == (3, 3) and "1, 5-6 have no result" in said
    counts, _ = imported(sheet.assign(reward=[*REWARDS[:3], "failed", *REWARDS[4:]]))
    assert counts == {"imported": 0, "already_present": 3, "completed": 3}
    assert [t.reward for t in study.trials()] == [*REWARDS[:3], None, *REWARDS[4:]]
    assert all(t.asked is None for t in study.trials()) and not study.amendments()


@pytest.mark.parametrize("form", ["%.2f", "%.3g"])
def test_a_spreadsheets_rounding_is_no_change(tmp_path, study, form):
    asked, sheet = plate(study)
    sheet = sheet.assign(reward=REWARDS)
    assert study.add(sheet[:4]) == 4
    sheet.to_csv(tmp_path / "back.csv", sep=";", decimal=",", float_format=form, encoding="cp1252")
    assert study.add(tmp_path / "back.csv") == 2
    assert np.array_equal([t.params for t in study.trials()], [t.params for t in asked])
    assert not study.amendments()


def test_what_an_operator_changed_or_added_is_stored(study):
    asked, sheet = plate(study)
    sheet = sheet.assign(reward=REWARDS, note=[None, "foamed", *[None] * 4])
    rounded = round(asked[0].params[0])  # on purpose, as the other rows are not
    sheet.loc[0, HEAT], sheet.loc[2, "steel"] = rounded, "hard"
    extra = {"steel": "mild", "gap": 2, HEAT: 70.125, "dose": 0.1, "reward": 9.875}
    sheet = pd.concat([sheet, pd.DataFrame([extra | {"nir": "1 2 3"}])], ignore_index=True)
    with pytest.warns(UserWarning) as caught:
        assert study.add(sheet) == 7
    said = " ".join(str(each.message) for each in caught)
    assert f"trial 1: heat is {rounded} (was" in said and "trial 3: steel is hard" in said
    trials = list(study.trials())
    assert trials[0].params.tolist() == [rounded, asked[0].params[1]]
    assert trials[1].note == "foamed" and trials[6].reward == 9.875
    assert trials[2].context.tolist() == [1, *asked[2].context[1:]]
    assert study.add(sheet) == 0


def test_later_results_reach_their_trials_and_undo_no_amendment(study):
    _, sheet = plate(study)
    sheet = sheet.assign(reward=REWARDS, **{DEPTH: [0.52, 0.31, None, 0.44, 0.27, 0.63]})
    study.add(sheet)
    study.amend(4, 99)
    study.amend(5, drop=True)
    with pytest.warns(UserWarning, match=r"trial 1: depth is 0.5 \(was 0.52\); trial 3: depth"):
        assert study.add(sheet.assign(**{DEPTH: [0.5, None, 0.93, 0.44, 0.27, 0.63]})) == 0
    trials = list(study.trials())
    assert [t.named_outcomes["depth"] for t in trials[:3]] == [0.5, 0.31, 0.93]
    assert (trials[3].reward, trials[4].status) == (99, "dropped")
    before = state(study)
    assert study.add(sheet) == 0 and state(study) == before


def test_outcomes_with_no_reward_wait_with_a_warning(study):
    _, sheet = plate(study)
    with pytest.warns(UserWarning, match="1-6 have outcomes but no reward"):
        assert study.add(sheet.assign(**{DEPTH: 1})) == 0


def test_a_sheet_that_lost_its_codes_is_known_by_its_settings(study):
    _, sheet = plate(study)
    sheet = sheet.drop(columns="sheet_code").assign(reward=[*REWARDS[:5], None], nir="1 2 3")
    assert study.add(sheet) == 5 and study.status()["pending"] == 1
    assert study.add(sheet[5:].assign(reward=1, dose=0.01)) == 1 and study.status()["pending"] == 1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda sheet: sheet.assign(trial=sheet.trial[::-1].values), "only some of the columns"),
        (lambda sheet: pd.concat([sheet, sheet[:1]]), "trial 1 is in row 0 too"),
        (lambda sheet: sheet.assign(reward=[*REWARDS[:5], "good"]), "row 5, column 'reward'"),
        (lambda sheet: sheet.assign(**{DEPTH: "3 in"}), "expected a value in mm"),
        (lambda sheet: sheet.assign(note="x" * 3000), "note: expected up to"),
        (lambda sheet: sheet.drop(columns="reward"), "the run sheet's columns 'reward'"),
    ],
)
def test_a_spoilt_sheet_changes_nothing(study, spoil, cause):
    _, sheet = plate(study)
    before = state(study)
    with pytest.raises(ValueError, match=cause):
        study.add(spoil(sheet.assign(reward=REWARDS)))
    assert state(study) == before


def test_an_upload_is_a_sheet_and_opens_no_file(tmp_path, study):
    _, sheet = plate(study)
    np.save(tmp_path / "own.npy", [1, 2, 3])
    added = sheet.assign(reward=REWARDS, trial=None, sheet_code=None, nir=str(tmp_path / "own.npy"))
    with pytest.raises(ValueError, match="no file's name in an upload"):
        study.add(read_for(study.path, added, only_sheet=True))
    with pytest.raises(ValueError, match="expected a run sheet"):
        read_for(study.path, added.drop(columns="sheet_code"), only_sheet=True)


def test_a_sheet_of_another_study_is_refused(tmp_path, study):
    twin = new(tmp_path / "twin.db")  # whose seed gives the same settings
    plate(study)
    with pytest.raises(ValueError, match="run sheet of another study"):
        study.add(plate(twin)[1].assign(reward=REWARDS))


@pytest.mark.parametrize("ids", [{"id": [f"B-{i}" for i in range(6)]}, {"run": range(6)}, {}])
@pytest.mark.parametrize(
    ("column", "first"), [("depth", None), ("depth", 0.09), ("reward", None), ("reward", 8.31)]
)
def test_a_logs_late_or_corrected_result_reaches_its_trial(tmp_path, ids, column, first):
    study = new(tmp_path / "s.db", {key: TABLES[key] for key in ("params", "outcomes")})
    log = pd.DataFrame(ids | {"heat": [61, 72, 83, 94, 105, 116], "dose": 0.1, "reward": REWARDS})
    log["depth"] = [0.31, 0.27, 0.93, 0.44, 0.12, 0.38]
    early = log.copy()
    early.loc[2, column] = first
    study.add(early)
    with pytest.warns(UserWarning, match=f"trial 3: {column} is {log[column][2]}"):
        assert study.add(log) == 0
    assert study.add(early) == 0 and study.add(log) == 0
    assert [(t.reward, *t.outcomes) for t in study.trials()] == [
        *zip(log.reward, log.depth, strict=True)
    ]


def test_a_logs_late_reading_is_taken_and_its_corrected_context_is_kept(tmp_path):
    study = new(tmp_path / "s.db", TABLES | {"context": {"nir": {"shape": [20]}, "gap": {}}})
    log = pd.DataFrame({"id": ["A-7", "A-8"], "heat": 70, "dose": 0.1, "reward": REWARDS[:2]})
    log = log.assign(nir=[np.arange(20.0), np.ones(20)], gap=[1.5, 2.5], depth=1)
    study.add(log.assign(gap=[1.5, None]))
    study.amend(1, context={"nir": np.append(np.arange(19.0), 99)})
    with pytest.warns(UserWarning, match="trial 2: gap is filled in"):
        assert study.add(log) == 0
    assert [t.context[-2:].tolist() for t in study.trials()] == [[99, 1.5], [1, 2.5]]
