"""The Typer app. Each command imports what it needs itself, so that the others start fast."""

import copy
from collections.abc import Callable
from typing import Annotated, get_type_hints

import typer

from cmore import __version__
from cmore.cli import arguments, create, files, learn, pipe, report, revise, serve, study
from cmore.cli.command_classes import Command, Group

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Your own machine or robot": (
        create.init,
        study.ask,
        study.tell,
        study.predict,
        study.front,
        pipe.pipe,
        report.status,
    ),
    "Other computers, and a page for the operator": (serve.serve,),
    "Changing your mind": (revise.amend, revise.configure),
    "Files": (files.import_, files.export, report.report),
    "Benchmarks": (learn.run, learn.reproduce),
}

app = typer.Typer(
    help="Learn the best settings of a machine or a robot for each situation, in few trials.",
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _direct in (study.ask, study.tell, study.predict, study.front):  # which cannot import Typer
    _direct.__annotations__ = get_type_hints(_direct, vars(arguments), include_extras=True)
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(_command.__name__.rstrip("_"), cls=Command, rich_help_panel=_panel)(_command)


def _version(asked: bool) -> None:
    if asked:
        print(f"cmore {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def run(words: list[str]) -> None:
    """Run a command line. Only the command that is called is prepared, as each takes time."""
    called = [command for command in app.registered_commands if command.name in words[:1]]
    narrowed = copy.copy(app)
    narrowed.registered_commands = called or app.registered_commands
    narrowed(prog_name="cmore")
