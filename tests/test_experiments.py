"""`cmore run` and `cmore reproduce`."""

import csv
import multiprocessing
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, same_policy
from PIL import Image

import cmore
from cmore.experiments.methods import TUNED
from cmore.experiments.single import Run, build_task
from cmore.experiments.trials import Job, missing, run_missing


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_a_run_writes_its_results_and_never_overwrites_them(cli):
    out = cli("run", "planar-arm", "--iterations", 3).out
    folder = Path("runs/planar-arm-1")
    assert "after 150 rollouts: reward" in out
    assert [row["rollouts"] for row in rows(folder / "history.csv")] == ["50", "100", "150"]
    policy = cmore.LinearGaussianPolicy.load(folder / "policy.npz")
    assert same_policy(policy, cmore.load(folder / "checkpoint.npz").policy)
    for name, frames in [
        ("learning_curve.png", 1),
        ("context_directions.png", 1),
        ("before_after.gif", 20),
    ]:
        with Image.open(folder / name) as picture:
            assert picture.n_frames >= frames
    assert "--resume" in cli("run", "planar-arm", "--out", folder, code=3).err
    assert "seed: expected 0" in cli("run", "planar-arm", "--resume", "--seed", 1, code=2).err


@pytest.mark.slow
def test_ctrl_c_leaves_a_checkpoint_that_resumes_bit_for_bit(cli):
    line = ["run", "quadratic", "--method", "ccmaes", "--seed", 3]
    with subprocess.Popen(
        command(*line, "--out", "a", "--iterations", 10**6), stderr=-1
    ) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    total = cmore.load("a/checkpoint.npz").rollouts // 35 + 20
    cli("run", "quadratic", "--out", "a", "--resume", "--iterations", total)
    cli(*line, "--out", "b", "--iterations", total)
    assert Path("a/policy.npz").read_bytes() == Path("b/policy.npz").read_bytes()
    assert rows("a/history.csv") == rows("b/history.csv")


@pytest.mark.slow
def test_arm6_takes_photographs(cli):
    Path("photos").mkdir()
    for i in range(3):
        Image.new("RGB", (64, 48), (0, 80 * i, 0)).save(f"photos/{i}.png")
    Path("photos/balls.csv").write_text(
        "image,x,y,z\n" + "".join(f"{i}.png,0.5,0.{i},0.4\n" for i in range(3))
    )
    seen = build_task({"task": "arm6", "seed": 0, "images": "photos"}).sample(
        9, np.random.default_rng(0)
    )
    np.testing.assert_allclose(
        seen.contexts[..., 1].mean((1, 2)), seen.truth[:, 1] * 800 / 127.5 - 1, atol=0.1
    )
    out = cli("run", "arm6", "--images", "photos", "--iterations", 1).out
    assert "before_after.gif" in out and "unseen" not in out


@pytest.mark.parametrize("method", TUNED["planar-arm"])
@pytest.mark.slow
def test_every_method_updates_from_pixels(method):
    task = cmore.tasks.PlanarArm()
    optimizer = TUNED["planar-arm"][method].build(task)
    while not optimizer.history:
        task.practise(optimizer)
    assert optimizer.policy.gain.any()


@pytest.mark.slow
def test_reproduce_runs_only_the_trials_that_are_missing(cli):
    line = ["reproduce", "quadratic-pca", "--quick", "--jobs", 2, "--out", "out"]
    cli(*line)
    table = rows("out/quadratic-pca.csv")
    assert {row["method"] for row in table} == {
        "cmore default",
        *(f"dz = {n}" for n in (3, 6, 10, 20)),
    }
    lost, *kept = sorted(Path("out/trials").iterdir())
    lost.unlink()
    times = [path.stat().st_mtime_ns for path in kept]
    cli(*line)
    assert [path.stat().st_mtime_ns for path in kept] == times
    assert rows("out/quadratic-pca.csv") == table
    assert Path("out/quadratic-pca.png").read_bytes().startswith(b"\x89PNG")


def test_a_killed_worker_ends_the_trials_with_an_error_and_they_resume(tmp_path):
    short, endless = (Job("quadratic", TUNED["quadratic"]["ccmaes"], 0, n) for n in (1, 10**9))
    others = set(multiprocessing.active_children())
    running = run_missing([short, endless], tmp_path, 1)
    assert next(running) == short
    (worker,) = set(multiprocessing.active_children()) - others
    worker.kill()
    with pytest.raises(ChildProcessError, match="run the same command again"):
        next(running)
    assert missing([short, endless], tmp_path) == [endless]


def test_ctrl_c_does_not_wait_for_running_trials(tmp_path):
    jobs = [Job("quadratic", TUNED["quadratic"]["ccmaes"], 0, n) for n in (1, 10**9, 10**8)]
    others = set(multiprocessing.active_children())
    running = run_missing(jobs, tmp_path, 1)
    next(running)
    with pytest.raises(KeyboardInterrupt):
        running.throw(KeyboardInterrupt)
    assert set(multiprocessing.active_children()) <= others


def test_the_room_runs_global_and_says_that_it_used_outcomes(cli):
    out = cli("run", "room", "--outcomes", "--rollouts", 10).out
    assert "GlobalCMORE, with outcomes" in out and "before_after.gif" in out


@pytest.mark.slow
def test_a_global_run_with_outcomes_resumes_bit_for_bit(cli):
    cli("run", "room", "--outcomes", "--rollouts", 70, "--out", "a")
    cli("run", "room", "--resume", "--rollouts", 100, "--out", "a")
    task = cmore.tasks.Room()
    straight, resumed = (
        cmore.GlobalCMORE.from_policy(task.start, seed=0),
        cmore.load("a/checkpoint.npz"),
    )
    while straight.rollouts + straight.due <= 100:
        task.practise(straight, outcomes=True)
    assert len(set(np.diff([0, *(record.rollouts for record in resumed.history)]))) > 1
    assert resumed.history == straight.history
    frames = task.sample(3, np.random.default_rng(0)).contexts
    np.testing.assert_array_equal(resumed.ask(frames), straight.ask(frames))


@pytest.mark.slow
def test_a_budget_in_rollouts_is_never_exceeded(cli):
    out = cli("run", "quadratic", "--rollouts", 100).out
    assert "after 70 rollouts" in out and "CMORE, rewards only" in out


def test_a_run_that_counted_its_budget_in_batches_continues(cli):
    task = cmore.tasks.Quadratic()
    recipe = {"task": "quadratic", "seed": 0, "method": "default", "iterations": 2}
    Run(TUNED["quadratic"]["default"].build(task), recipe).save(Path("checkpoint.npz"))
    assert "after 70 rollouts" in cli("run", "quadratic", "--out", ".", "--resume").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("football", "expected --data"),
        ("football --data none.npz", "none.npz"),
        ("room --data none.npz", "--data: expected the task football"),
        ("quadratic --outcomes", "--outcomes: expected the task planar-arm or room"),
        ("planar-arm --outcomes", "expected --method global"),
        ("room --method creps", "--method: expected one of"),
        ("quadratic --rollouts 70 --iterations 2", "expected one budget"),
        ("quadratic --rollouts 34", "at least a batch of 35"),
    ],
)
def test_a_mistaken_run_is_explained_and_leaves_nothing(cli, line, message):
    assert message in cli("run", *line.split(), code=2).err
    assert list(Path().iterdir()) == []


@pytest.mark.slow
def test_every_figure_is_drawn(cli):
    cli("reproduce", "all", "--quick", "--out", "out")
    documented = {
        path.name for path in (ROOT / "docs/img").glob("*.png") if "serve" not in path.name
    }
    assert {path.name for path in Path("out").glob("*.png")} == documented
