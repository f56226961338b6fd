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
from cmore.report import history_plots, page, sensitivity, sources
from cmore.report.animation import before_and_after
from cmore.report.frames import Viewer
from cmore.report.plots import png
from cmore.tasks.base import Task

_CONTEXTS = 200  # which give each variable's range to within about 5%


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
    source, directions = sources.from_run(run, folder.resolve().name), None
    viewer, keypoints = Viewer.of(policy, source.problem), None
    if viewer and viewer.n_keypoints:
        keypoints = viewer.sheet(
            list(task.sample(sources.GALLERY_FRAMES, task.stream("plots")).contexts)
        )
    if isinstance(policy, LinearGaussianPolicy):
        contexts = flatten(task.sample(_CONTEXTS, task.stream("plots")).contexts)
        shares = sensitivity.variable_shares(policy, contexts)
        directions = sensitivity.pixel_directions(policy) or sensitivity.share_bars(shares)
    after = f"after {run.optimizer.rollouts:,} trials"
    if run.recipe.get("outcomes"):
        after += ", with outcomes"
    files = {
        "history.csv": csv_bytes(map(asdict, history)),
        "scores.csv": csv_bytes(run.scores),
        "learning_curve.png": png(history_plots.learning_curve(history, run.scores)),
        "context_directions.png": png(directions) if directions else None,
        "keypoints.png": keypoints,
        "before_after.gif": before_and_after(task, policy, after),
        "report.html": page.render(source).encode(),
    }
    written = [write_file(folder / name, data) for name, data in files.items() if data]
    return [folder / "policy.npz", *written]
