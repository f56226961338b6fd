"""Arguments that several commands share, as Typer declares them."""

from pathlib import Path
from typing import Annotated

import typer

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
ContextFile = Annotated[
    Path | None,
    typer.Argument(metavar="FILE", help="The context's picture or vector, or an .npy file."),
]
ContextText = Annotated[
    list[str] | None,
    typer.Option("--context", help="The context: 0.1,-2.5, or by name: load=0.1,material=abs."),
]
RequestId = Annotated[
    str | None, typer.Option(help="Makes this safe to repeat: the same id gets the same trial.")
]
Hold = Annotated[
    list[str] | None,
    typer.Option(help="Values that the setting must have, by name: temperature=80."),
]
Count = Annotated[
    int | None, typer.Option(help="Choose this many trials together, for each context.")
]
ContextsTable = Annotated[
    Path | None, typer.Option(help="A table with a context in each row, for a batch of trials.")
]
Shared = Annotated[
    list[str] | None,
    typer.Option(help="Parameters that get one value for the whole batch: temperature,time."),
]
RunSheet = Annotated[
    Path | None,
    typer.Option(help="Also write a new run sheet, .xlsx or .csv, to fill in and import."),
]
TrialNumber = Annotated[int, typer.Option(help="The number that ask printed.")]
Reward = Annotated[
    float | None,
    typer.Option(
        help="Higher is better, unless the goal is to minimize. Not every problem has one."
    ),
]
Failed = Annotated[bool, typer.Option("--failed", help="The trial gave no result.")]
Outcomes = Annotated[
    list[str] | None, typer.Option(help="What was measured: 0.3,-1.2, or by name: width=0.3.")
]
ParamsRun = Annotated[
    list[str] | None,
    typer.Option(help="What was really run, if it differed: all, or some by name: kp=2.25."),
]
ParamsGiven = Annotated[
    list[str] | None,
    typer.Option(help="Forecast for these values instead: all, or some by name: current=200."),
]
ProblemFile = Annotated[
    Path | None, typer.Option("--problem", help="A TOML file of names, ranges and the goal.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The table's encoding, such as cp1250, if it is misread.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(help="Columns by another name or position: reward=y,kp=2."),
]
Decimal = Annotated[
    str | None, typer.Option(help="The table's decimal mark, . or , if it is ambiguous.")
]


def check_target(target: Path, source: Path) -> None:
    """Refuse to write over a study, or over the file that is being read."""
    if target.is_file():
        with target.open("rb") as file:
            is_database = file.read(15) == b"SQLite format 3"
        if is_database or target.samefile(source):
            raise FileExistsError(f"{target} holds a study or a run, and is never overwritten")
