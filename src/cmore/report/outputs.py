"""The files that `cmore run` leaves."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cmore._storage import write_file
from cmore._util.contexts import flatten
from cmore.experiments.single import Run
from cmore.policy.base import LinearGaussianPolicy
from cmore.report import page, plots, sources
from cmore.report.animation import before_and_after
from cmore.report.frames import Viewer
from cmore.tasks.base import Task


def csv_bytes(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """A table with a column for each key of any row."""
    listed, text = list(rows), io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in listed for key in row}))
    writer.writeheader()
    writer.writerows(listed)
    return text.getvalue().encode()


def write_run(run: Run, task: Task, folder: Path) -> list[Path]:
    """Write the policy, the tables and the pictures, and return their paths."""
    policy, history = run.optimizer.policy, run.optimizer.history
    policy.save(folder / "policy.npz")
    source, looks = sources.from_run(run, folder.resolve().name), None
    viewer, keypoints = Viewer.of(policy, source.problem), None
    if viewer and viewer.n_keypoints:
        keypoints = viewer.sheet(list(task.sample(sources.FRAMES, task.stream("plots")).contexts))
    if isinstance(policy, LinearGaussianPolicy):
        looks = plots.attention(policy, flatten(task.sample(200, task.stream("plots")).contexts))
    after = f"after {run.optimizer.rollouts:,} rollouts"
    if run.recipe.get("outcomes"):
        after += ", with outcomes"
    files = {
        "history.csv": csv_bytes(map(asdict, history)),
        "scores.csv": csv_bytes(run.scores),
        "learning_curve.png": plots.png(plots.learning_curve(history, run.scores)),
        "context_directions.png": plots.png(looks) if looks else None,
        "keypoints.png": keypoints,
        "before_after.gif": before_and_after(task, policy, after),
        "report.html": page.render(source).encode(),
    }
    written = [write_file(folder / name, data) for name, data in files.items() if data]
    return [folder / "policy.npz", *written]
