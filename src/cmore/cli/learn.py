"""The commands that run the benchmark tasks."""

from __future__ import annotations

import os
import signal
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cmore.cli.errors import INTERRUPTED, say

if TYPE_CHECKING:
    from cmore.experiments.single import Run
    from cmore.tasks.base import Task

_SCORE_EVERY = 20  # batches
_SAVE_SECONDS = 15


def run(
    task: Annotated[str, typer.Argument(help="quadratic, planar-arm or arm6.")],
    iterations: Annotated[
        int | None, typer.Option(min=1, help="Batches in all; by default the paper's number.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="0 by default.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for results; by default a new one in runs/.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in --out, or else the latest.")
    ] = False,
    method: Annotated[
        str | None, typer.Option(help="default, nuclear, ridge, ridge-pca, creps or ccmaes.")
    ] = None,
    background: Annotated[
        Path | None, typer.Option(help="For planar-arm: another photograph.")
    ] = None,
    images: Annotated[
        Path | None, typer.Option(help="For arm6: a folder of photographs and their table.")
    ] = None,
) -> None:
    """Learn a benchmark task, and write the policy, the history and pictures."""
    from cmore.experiments.methods import TASKS, TUNED
    from cmore.experiments.single import CHECKPOINT, Run, build_task
    from cmore.report.outputs import write_run

    _choice("TASK", task, TASKS)
    _choice("--method", method or "default", TUNED[task])
    folder = out or _numbered_folder(task, resume)
    checkpoint = folder / CHECKPOINT
    given: dict[str, Any] = {"task": task, "seed": seed, "method": method}
    given |= {"background": background, "images": images}
    given = {
        k: str(v.resolve()) if isinstance(v, Path) else v for k, v in given.items() if v is not None
    }
    if resume:
        state = Run.load(checkpoint)
        for key, value in given.items():
            if (had := state.recipe.get(key)) != value:
                raise ValueError(f"{key}: expected {had}, as in {checkpoint}, got {value}")
        problem = build_task(state.recipe)
    elif checkpoint.exists():
        raise FileExistsError(f"{folder} holds a run: pass --resume, or choose another --out")
    else:
        recipe = {"seed": 0, "method": "default", **given}
        problem = build_task(recipe)
        state = Run(TUNED[task][recipe["method"]].build(problem), recipe)
        folder.mkdir(parents=True, exist_ok=True)
    state.recipe["iterations"] = iterations or state.recipe.get("iterations", problem.iterations)

    if not _learn(state, problem, checkpoint):
        say(f"interrupted; continue with: cmore run {task} --out {folder} --resume")
        raise typer.Exit(INTERRUPTED)
    written = write_run(state, problem, folder)
    print(f"before learning: {_summary(state.scores[0])}")
    print(f"after {state.optimizer.rollouts:,} rollouts: {_summary(state.scores[-1])}")
    print(*(f"  {path}" for path in [checkpoint, *written]), sep="\n")


def reproduce(
    figure: Annotated[str, typer.Argument(help="quadratic, quadratic-pca, planar-arm, arm6, all.")],
    out: Annotated[Path, typer.Option(help="The folder for figures, tables and finished trials.")],
    quick: Annotated[bool, typer.Option("--quick", help="One short trial of each line.")] = False,
    trials: Annotated[
        int | None, typer.Option(min=1, help="Trials per line; by default 10, or 3 on an arm.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes; one per core if not given.")
    ] = None,
) -> None:
    """Rerun the paper's experiments and draw its figures. Finished trials are not run again."""
    from cmore.experiments.protocols import EXPERIMENTS
    from cmore.experiments.trials import missing, run_missing
    from cmore.report.paper import write_experiment

    _choice("FIGURE", figure, [*EXPERIMENTS, "all"])
    store = out / "trials"
    for name in EXPERIMENTS if figure == "all" else [figure]:
        experiment = EXPERIMENTS[name].sized(trials, quick)
        todo = missing(experiment.all_jobs(), store)
        with _progress(f"{name}: trials", len(todo)) as show:
            for done, _ in enumerate(run_missing(todo, store, jobs or os.cpu_count() or 1), 1):
                show(done, "")
        summary, written = write_experiment(name, experiment, store, out)
        print(name, *(f"  {line}" for line in [*summary, *written]), sep="\n", flush=True)


def _learn(state: Run, task: Task, checkpoint: Path) -> bool:
    """Learn to the end, or to Ctrl-C; either way leave a checkpoint. Returns whether it ended."""
    total, saved = state.recipe["iterations"], time.monotonic()
    done = state.optimizer.rollouts // task.batch_size
    with _deferred_signals() as signals, _progress(state.recipe["task"], total, done) as show:
        if not state.scores:
            state.score(task)
        while done < total and not signals:
            state.practise(task)
            done += 1
            if done % min(_SCORE_EVERY, 1 + task.iterations // 25) == 0 or done == total:
                state.score(task)
            show(done, _summary(state.scores[-1]))
            if time.monotonic() > saved + _SAVE_SECONDS:
                state.save(checkpoint)
                saved = time.monotonic()
        state.save(checkpoint)
    return done >= total


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect the first Ctrl-C or termination, so that the loop can stop between batches."""
    caught: list[int] = []

    def catch(number: int, frame: object) -> None:
        if len(caught) > 1:  # some wrappers pass one Ctrl-C on twice
            raise KeyboardInterrupt
        caught.append(number)

    previous = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def _progress(label: str, total: int, start: int = 0) -> Iterator[Callable[[int, str], None]]:
    """A live bar on a terminal, and a line for each tenth of the way in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    live, began = sys.stderr.isatty(), time.monotonic()
    columns = (label, BarColumn(20), MofNCompleteColumn(), "{task.description}")
    with Progress(
        *columns, TimeRemainingColumn(), "left", console=Console(stderr=True), disable=not live
    ) as bar:
        row = bar.add_task("", total=total, completed=start)

        def show(done: int, text: str) -> None:
            bar.update(row, completed=done, description=text)
            if not live and (done == start + 1 or done * 10 % total < 10):
                left = (time.monotonic() - began) * (total - done) / (done - start)
                say(f"{label} {done}/{total}  {text}  {left:.0f} s left")

        yield show


def _summary(score: dict[str, float]) -> str:
    shown = (name for name in score if name not in ("rollouts", "unseen_reward"))
    return ", ".join(
        f"{name.replace('_', ' ')} {score[name]:{'.0%' if name.endswith('hits') else '#.3g'}}"
        for name in shown
    )


def _choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(choices)}, got {value!r}")


def _numbered_folder(task: str, latest: bool) -> Path:
    """The next of runs/TASK-1, runs/TASK-2 and so on, or the latest of them."""
    taken = list(takewhile(Path.exists, (Path("runs", f"{task}-{i}") for i in count(1))))
    return taken[-1] if latest and taken else Path("runs", f"{task}-{len(taken) + 1}")
