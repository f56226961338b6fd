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

_SCORE_EVERY = 20  # batches at most between two scores, each of which runs hundreds of rollouts
_SAVE_SECONDS = 15  # between checkpoints, and so the most work that a crash loses


def run(
    task: Annotated[
        str, typer.Argument(help="quadratic, planar-arm, room, arm6, arm6-side or football.")
    ],
    iterations: Annotated[
        int | None, typer.Option(min=1, help="The budget in the task's batches, of 50 or 35.")
    ] = None,
    rollouts: Annotated[
        int | None, typer.Option(min=1, help="The budget in rollouts; by default the task's.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="0 by default.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for results; by default a new one in runs/.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in --out, or else the latest.")
    ] = False,
    method: Annotated[
        str | None,
        typer.Option(
            help="global (GlobalCMORE), local (CMORE), or on the paper's tasks nuclear, ridge, "
            "ridge-pca, creps or ccmaes. By default local on those, and global on the others."
        ),
    ] = None,
    outcomes: Annotated[
        bool, typer.Option("--outcomes", help="Also learn from where the arm went, and its effort.")
    ] = False,
    background: Annotated[
        Path | None, typer.Option(help="For planar-arm or room: another photograph.")
    ] = None,
    images: Annotated[
        Path | None, typer.Option(help="For arm6: a folder of photographs and their table.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="For football: the .npz file of its photographs.")
    ] = None,
) -> None:
    """Learn a benchmark task, and write the policy, the history and pictures."""
    from cmore.experiments.methods import TASKS, runnable
    from cmore.experiments.single import CHECKPOINT, Run, build_task
    from cmore.report.outputs import write_run

    _choice("TASK", task, TASKS)
    methods = runnable(task)
    usual = next(iter(methods))
    _choice("--method", method or usual, methods)
    if iterations and rollouts:
        raise ValueError("--iterations and --rollouts: expected one budget, got both")
    folder = out or _numbered_folder(task, resume)
    checkpoint = folder / CHECKPOINT
    method = "default" if method == "local" else method  # the name that checkpoints have for it
    given: dict[str, Any] = {"task": task, "seed": seed, "method": method}
    given |= {
        "background": background,
        "images": images,
        "data": data,
        "outcomes": outcomes or None,
    }
    given = {
        k: str(v.resolve()) if isinstance(v, Path) else v for k, v in given.items() if v is not None
    }
    if resume:
        state = Run.load(checkpoint)
        for key, value in given.items():
            if (had := state.recipe.get(key, "none")) != value:
                raise ValueError(f"{key}: expected {had}, as in {checkpoint}, got {value}")
        problem = build_task(state.recipe)
    elif checkpoint.exists():
        raise FileExistsError(f"{folder} holds a run: pass --resume, or choose another --out")
    else:
        recipe = {"seed": 0, "method": usual, **given}
        problem = build_task(recipe)
        if outcomes and recipe["method"] != "global":
            raise ValueError("--outcomes: expected --method global, which alone learns from them")
        state = Run(methods[recipe["method"]].build(problem), recipe)
    state.set_budget(problem, rollouts or (iterations or 0) * problem.batch_size)
    folder.mkdir(parents=True, exist_ok=True)

    if not _learn(state, problem, checkpoint):
        say(f"interrupted; continue with: cmore run {task} --out {folder} --resume")
        raise typer.Exit(INTERRUPTED)
    written = write_run(state, problem, folder)
    print(f"before learning: {_summary(state.scores[0])}")
    print(f"after {state.optimizer.rollouts:,} rollouts: {_summary(state.scores[-1])}")
    told = "with outcomes" if state.recipe.get("outcomes") else "rewards only, without outcomes"
    print(f"learned by {type(state.optimizer).__name__}, {told}")
    print(*(f"  {path}" for path in [checkpoint, *written]), sep="\n")


def reproduce(
    figure: Annotated[
        str, typer.Argument(help="quadratic, quadratic-pca, planar-arm, arm6, arm6-side or all.")
    ],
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
    total, done, saved = state.recipe["rollouts"], state.optimizer.rollouts, time.monotonic()
    every = task.batch_size * min(_SCORE_EVERY, 1 + task.iterations // 25)
    with _deferred_signals() as signals, _progress(state.recipe["task"], total, done) as show:
        if not state.scores:
            state.score(task)
        while not (state.ended(task) or signals):
            state.practise(task)
            before, done = done, state.optimizer.rollouts
            if done // every > before // every or state.ended(task):
                state.score(task)
            show(done, _summary(state.scores[-1]))
            if time.monotonic() > saved + _SAVE_SECONDS:
                state.save(checkpoint)
                saved = time.monotonic()
        state.save(checkpoint)
    return state.ended(task)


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
        row, last = bar.add_task("", total=total, completed=start), start

        def show(done: int, text: str) -> None:
            nonlocal last
            bar.update(row, completed=done, description=text)
            if not live and (last == start or 10 * done // total > 10 * last // total):
                left = (time.monotonic() - began) * (total - done) / (done - start)
                say(f"{label} {done}/{total}  {text}  {left:.0f} s left")
            last = done

        yield show


def _summary(score: dict[str, float]) -> str:
    shown = (name for name in score if name not in ("rollouts", "unseen_reward"))
    shares = ("hits", "failed")
    return ", ".join(
        f"{name.replace('_', ' ')} {score[name]:{'.0%' if name.endswith(shares) else '#.3g'}}"
        for name in shown
    )


def _choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(choices)}, got {value!r}")


def _numbered_folder(task: str, latest: bool) -> Path:
    """The next of runs/TASK-1, runs/TASK-2 and so on, or the latest of them."""
    taken = list(takewhile(Path.exists, (Path("runs", f"{task}-{i}") for i in count(1))))
    return taken[-1] if latest and taken else Path("runs", f"{task}-{len(taken) + 1}")
