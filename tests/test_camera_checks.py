"""A camera that is bumped, covered, frozen or exchanged; several cameras; and demonstrations."""

import copy
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenery import RED, bench, discs, noisy, seen, turn

import cmore
from cmore.vision.candidates import Candidates
from cmore.vision.objects import TemplateObject

LOW, HIGH = (16, 12), (36, 28)
TARGETS = [{"target": 0, "tolerance": 0.3}] * 2
PLACE = np.array([31.0, 15.0])
START = [26, 20]


def places(n, seed):
    return np.random.default_rng(seed).uniform(LOW, HIGH, (n, 2))


def practise(optimizer, n, view=seen):
    """The outcomes are the miss of the disc, and a heat that may have a limit."""
    for rows in places(n, optimizer.rollouts).reshape(-1, 4, 2):
        misses = (params := optimizer.ask(frames := view(rows))) - rows
        heat = [params[:, :1]] * (len(optimizer.policy.goals.target) > 2)
        optimizer.tell(frames, params, outcomes=np.hstack([misses, *heat]))
    return optimizer


def miss(optimizer, view=seen):
    rows = places(12, 999)
    with warnings.catch_warnings(action="ignore"):
        return np.median(np.linalg.norm(optimizer.predict(view(rows)) - rows, axis=1))


def begun(shape=(40, 52, 3), outcomes=TARGETS):
    return cmore.GlobalCMORE(START, 5, shape, seed=0, outcomes=outcomes, batch_size=4)


@pytest.fixture(scope="module")
def trained():
    return practise(begun(), 32)


@pytest.fixture(scope="module")
def exported(trained, tmp_path_factory):
    trained.policy.save(path := tmp_path_factory.mktemp("export") / "policy.py")
    return runpy.run_path(path)["predict"]


@pytest.mark.parametrize(
    ("motion", "light", "said"),
    [
        (turn(0, 4), 1, "by about 4 pixels. "),
        (turn(0, -0.5, 0.5), 1, "by about 0."),
        (turn(4, 1.5, -2.5), 0.6, "by about 3 pixels, with a roll of 4°"),
        (turn(0, 9, 5), 1.3, "by about 10 pixels. "),
    ],
)
def test_a_bump_is_undone_and_measured(trained, exported, motion, light, said):
    (frame,) = (light * seen(PLACE, motion)).clip(0, 255).astype(np.uint8)
    found = trained.forecast(frame)
    assert found.basis == "learned" and said in found.reason
    np.testing.assert_allclose(found.params, trained.predict(seen(PLACE)[0]), atol=0.15)
    in_frame = np.linalg.solve(motion[:, :2], PLACE - motion[:, 2])
    np.testing.assert_allclose(trained.policy.keypoints(frame), [in_frame], atol=0.2)
    with pytest.warns(UserWarning, match="has moved by about"):
        np.testing.assert_allclose(exported(frame), found.params, atol=1e-4)


def test_ordinary_frames_get_no_word_and_dim_ones_neither(trained):
    frames = seen(places(30, 5))
    with warnings.catch_warnings(action="error"):
        dim = trained.policy.predict((0.6 * frames).astype(np.uint8))
        np.testing.assert_allclose(dim, trained.predict(frames), atol=0.1)
    assert miss(trained) < 0.2


UNREADABLE = {
    "is missing or covered": seen([-9, -9])[0],
    "keypoint 1 is missing": discs(seen(PLACE), PLACE[None], 5, (224, 172, 138))[0],
    "has a look-alike": discs(seen(PLACE), np.array([[19.0, 25]]), 2.5, RED)[0],
    "is black": np.zeros((40, 52, 3), np.uint8),
    "red and blue exchanged": seen(PLACE)[0, ..., ::-1],
    "has the camera been covered": np.full((40, 52, 3), 110, np.uint8),
    "does not show the learned scene": seen(PLACE)[0, ::-1],
}


@pytest.mark.parametrize("said", UNREADABLE)
def test_a_frame_that_cannot_be_read_gives_the_start_and_says_why(trained, exported, said):
    frame = UNREADABLE[said]
    with warnings.catch_warnings(action="ignore"):
        found = trained.forecast(frame)
    assert (found.basis, found.outcomes) == ("start", {}) and said in found.reason
    for call in (trained.predict, copy.copy(trained).ask, exported):
        with warnings.catch_warnings(record=True, action="always") as caught:
            np.testing.assert_allclose(call(frame), START)
        assert any(said in str(each.message) for each in caught)


def test_such_frames_are_not_learned_from_and_start_no_new_view(trained, tmp_path):
    optimizer = copy.copy(trained)
    with pytest.warns(UserWarning), pytest.warns(RuntimeWarning, match=r"4 trial\(s\) are not"):
        practise(optimizer, 16, lambda rows: noisy(seen(0 * rows - 9), 2, np.random.default_rng(0)))
    optimizer.save(tmp_path / "run.npz")
    optimizer = cmore.load(tmp_path / "run.npz")
    assert optimizer.policy.model.trials == 32 and miss(optimizer) < 0.2


def test_a_frozen_camera_warns_and_under_a_limit_gives_the_start(tmp_path):
    optimizer = practise(begun(outcomes=[*TARGETS, {"max": 60}]), 32)
    (frame,) = seen(PLACE)
    first = optimizer.suggest(frame)
    assert first.basis != "start"
    optimizer.tell(frame, first.params, outcomes=[*first.params - PLACE, first.params[0]])
    again = optimizer.suggest(frame)
    assert (again.basis, again.is_safe) == ("start", False) and "frozen" in again.reason
    assert optimizer.forecast(frame).basis == "learned"  # a look-up is of any frame
    optimizer.policy.save(tmp_path / "policy.py")
    predict = runpy.run_path(tmp_path / "policy.py")["predict"]
    assert predict(frame)[0] == predict(frame)[0] != START[0]
    with pytest.warns(UserWarning, match="frozen"):
        np.testing.assert_allclose(predict(frame), START)


def test_a_camera_that_shakes_by_design_is_left_alone():
    rng = np.random.default_rng(0)

    def shaking(rows):
        return np.vstack([seen(row, turn(0, *rng.uniform(-1, 1, 2))) for row in rows])

    with warnings.catch_warnings(action="error"):
        assert (
            miss(practise(begun(), 40, shaking), shaking) < 1.6
        )  # shake alone leaves 0.8, the start 6


def other_view(rows):
    return seen(rows, turn(170, 1, 2) * [[1], [0.9]])


def test_a_new_view_is_learned_and_joined_with_the_old(trained, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        practise(copy.copy(trained), 12, other_view).save(tmp_path / "run.npz")
        optimizer = practise(cmore.load(tmp_path / "run.npz"), 16, other_view)
    said = " ".join(str(each.message) for each in caught)
    assert "being learned anew" in said and "has been carried over" in said
    assert optimizer.policy.model.trials == 60 and miss(optimizer, other_view) < 0.3


def test_a_camera_that_is_put_back_finds_what_was_learned(trained):
    with warnings.catch_warnings(action="ignore"):
        optimizer = practise(copy.copy(trained), 12, other_view)
    with pytest.warns(RuntimeWarning, match="former view again, .* the 12 trial"):
        practise(optimizer, 4)
    assert optimizer.policy.model.trials == 36 and miss(optimizer) < 0.2


def test_a_large_object_that_hardly_moves_is_followed_by_a_template():
    rows = np.random.default_rng(0).uniform(-1.5, 1.5, (24, 2)) + START
    behind = bench(np.indices((40, 52))[::-1].transpose(1, 2, 0))
    frames = discs(discs(behind, rows, 9, (60, 80, 150)), rows + 2, 4, (70, 100, 140))
    pixels = np.rint(frames).astype(np.uint8).transpose(0, 3, 1, 2)
    found = Candidates.find(None, pixels, False, True, np.random.default_rng(0))
    encoder = found.encoder((40, 52, 3), found.distinct(found.obvious([])))
    assert [type(each) for each in encoder.sources] == [TemplateObject]
    assert (encoder.keypoints(frames)[:, 0] - rows).std(axis=0).max() < 0.1


def two_views(rows):
    """The top camera shows x alone, and a smaller depth camera y alone."""
    tops = seen(np.column_stack([rows[:, 0], np.full(len(rows), 20)]))
    floor = np.linspace(1, 1.2, 20)[:, None, None] * np.ones((1, 24, 1))
    sides = discs(floor, np.column_stack([np.full(len(rows), 12), rows[:, 1] / 2]), 2.5, 0.6)
    return [{"top": top, "side": side[..., 0]} for top, side in zip(tops, sides, strict=True)]


def test_two_cameras_of_different_sizes_each_give_their_part(tmp_path):
    optimizer = practise(begun({"side": (20, 24), "top": (40, 52, 3)}), 32, two_views)
    assert miss(optimizer, two_views) < 0.3
    (frames,) = two_views(PLACE[None])
    np.testing.assert_allclose(optimizer.policy.keypoints(frames, 1), [[12, 7.5]], atol=0.6)
    optimizer.policy.save(tmp_path / "policy.py")
    predict = runpy.run_path(tmp_path / "policy.py")["predict"]
    np.testing.assert_allclose(predict(frames), optimizer.predict(frames), atol=1e-4)
    with pytest.warns(UserWarning, match="frame 'side' is black"):
        predict(frames | {"side": 0 * frames["side"]})


CELL = {
    "params": {"x": {"low": 6, "high": 46}, "y": {"low": 0, "high": 40}},
    "context": {"top": {"shape": [40, 52, 3]}, "load": {}, "side": {"shape": [20, 24]}},
    "outcomes": dict(zip(("dx", "dy"), TARGETS, strict=True)),
}


def test_a_study_keeps_each_camera_through_logs_corrections_and_changes(tmp_path, cli):
    problem, rows = cmore.Problem.from_dict(CELL), places(20, 0)
    study = cmore.Study.create("s.db", problem, seed=0, batch_size=4)
    contexts = [frames | {"load": i} for i, frames in enumerate(two_views(rows))]
    for context, row in zip(contexts, rows, strict=True):
        trial = study.ask(context)
        study.tell(trial, outcomes=trial.params - row)
    with pytest.warns(UserWarning, match="frame 'top' is exactly the same"):
        study.ask(contexts[0] | {"top": contexts[-1]["top"]})
    with pytest.raises(ValueError, match="expected a value for 'side'"):
        study.ask({"top": contexts[0]["top"], "load": 1})

    Image.fromarray(contexts[3]["top"]).save("top.png")
    np.save("side.npy", contexts[3]["side"])
    study.export_policy("policy.py")
    best = runpy.run_path("policy.py")["predict"](contexts[3])
    assert list(best.values()) == pytest.approx(study.predict(contexts[3]), abs=1e-3)
    reply = cli("predict", "s.db", "--context", "side=side.npy,load=3,top=top.png").out
    assert reply == cli("predict", "s.db", "top.png", "--context", "side=side.npy,load=3").out

    study.amend(1, context={"side": "side.npy"})
    contexts[0]["side"] = contexts[3]["side"]
    cli("export", "s.db", "--trials", "log.csv")
    swapped = dict(reversed(CELL["context"].items()))
    study.configure(cmore.Problem.from_dict(CELL | {"context": swapped}))
    other = cmore.Study.create("other.db", problem, method="local")
    other.add("log.csv")
    for each in (study, other):
        for trial, context in zip(each.trials(), contexts, strict=False):
            np.testing.assert_equal(trial.named_context, context)

    cli("report", "s.db", "--out", "report.html")
    with pytest.raises(ValueError, match="wrist: past trials have no frame"):
        third = CELL["context"] | {"wrist": {"shape": [12, 12]}}
        study.configure(cmore.Problem.from_dict(CELL | {"context": third}))
    study.configure(cmore.Problem.from_dict(CELL | {"context": {"side": {"shape": [10, 12]}}}))
    halved = contexts[5]["side"].reshape(10, 2, 12, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(list(study.trials())[5].context, halved, atol=0.08)


def test_demonstrations_teach_the_keypoints(tmp_path):
    rows = places(10, 1)
    shown = rows + np.random.default_rng(0).normal(0, 0.1, rows.shape)
    cmore.imitate(seen(rows), shown).save(tmp_path / "start.npz")
    start = cmore.LinearGaussianPolicy.load(tmp_path / "start.npz")
    optimizer = cmore.GlobalCMORE.from_policy(start, seed=0, outcomes=TARGETS, batch_size=4)
    assert miss(optimizer) < 0.2 and miss(start) > 1  # the pixels alone do not generalise
    assert miss(practise(optimizer, 40)) < 0.2
    both = cmore.GlobalCMORE.from_policy(cmore.imitate(two_views(rows), shown))
    assert miss(both, two_views) < 0.3


def test_a_study_starts_from_demonstrated_keypoints_also_after_a_change(cli):
    lines, rows = ["x,y,frame"], places(10, 1)
    for i, (row, frame) in enumerate(zip(rows, seen(rows), strict=True)):
        Image.fromarray(frame).save(f"{i}.png")
        lines.append(f"{row[0]},{row[1]},{i}.png")
    Path("demos.csv").write_text("\n".join(lines))
    ranges = "x = { low = 6, high = 46 }\ny = { low = 0, high = 40 }"
    Path("p.toml").write_text(f"[params]\n{ranges}\n[context]\nframe = {{ shape = [40, 52, 3] }}")
    said = cli("init", "s.db", "--problem", "p.toml", "--demos", "demos.csv").err
    said += cli("configure", "s.db", "--bounds", "x=7:45").err
    assert "warning" not in said
    np.testing.assert_allclose(cmore.Study("s.db").predict(seen(PLACE)[0]), PLACE, atol=0.2)
