"""A study warns of frames whose encoding changes, as a bare optimiser does."""

import subprocess
import sys

import numpy as np
import pytest

import cmore

SHAPE = (12, 12, 3)
TABLES = {"params": {"x": {"low": 0, "high": 1}}}


def scenes(n):
    """A noisy orange wall."""
    noise = np.random.default_rng(0).normal(0, 8, (n, *SHAPE))
    return (noise + np.array([200, 120, 40])).astype(np.uint8)


def plain(path):
    return cmore.Study.create(path, cmore.CMORE([0], 1, SHAPE, batch_size=500, seed=0)), np.array


def with_sensor(path):
    problem = cmore.Problem.from_dict(TABLES | {"context": {"top": {"shape": SHAPE}, "load": {}}})
    study = cmore.Study.create(path, problem, batch_size=50, seed=0)
    return study, lambda frame: {"top": frame, "load": 900}


def with_dicts(path):
    def context(frame):
        return {"top": frame, "joints": np.array([900.0, 1.0])}

    optimizer = cmore.GlobalCMORE([0], 1, {"top": SHAPE, "joints": 2}, batch_size=50, seed=0)
    return cmore.Study.create(path, optimizer), context


@pytest.mark.parametrize("make", [plain, with_sensor, with_dicts])
@pytest.mark.parametrize(
    ("change", "message"), [(lambda f: f[..., ::-1], "RGB to BGR"), (lambda f: f / 255, "scale")]
)
def test_ask_and_predict_warn_once_of_a_changed_frame(make, change, message, tmp_path):
    study, context = make(tmp_path / "s.db")
    *usual, last = scenes(21)
    for frame in usual:
        study.tell(study.ask(context(frame)), 0.0)
    reopened = cmore.Study(study.path)
    for call in (reopened.predict, reopened.ask):
        with pytest.warns(RuntimeWarning, match=message) as caught:
            call(context(change(last)))
        assert len(caught) == 1
    reopened.predict(context(last))


def test_a_rescaled_frame_is_noticed_after_a_dark_one(tmp_path):
    study, _ = plain(tmp_path / "s.db")
    frames = scenes(4)
    for frame in (frames[0] // 20, *frames):
        study.ask(frame)
    with pytest.warns(RuntimeWarning, match="values run from 0 to 1"):
        study.predict(frames[0] / 255)


def test_the_shell_warns_from_imported_frames_with_numpy_alone(tmp_path):
    study, _ = plain(tmp_path / "s.db")
    frames = scenes(21)
    study.add([(frame, [i / 7], i / 3) for i, frame in enumerate(frames[:20])])
    np.save(tmp_path / "bgr.npy", frames[20, ..., ::-1])
    program = """
import atexit, sys
from cmore.cli import main
atexit.register(lambda: print({"scipy", "cmore.study.learning.learner"} & set(sys.modules)))
main()
"""
    command = [sys.executable, "-c", program, "ask", "s.db", "bgr.npy"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "RGB to BGR" in done.stderr and done.stdout.endswith("set()\n")
