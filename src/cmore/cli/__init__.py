"""The `cmore` command. Each command imports what it needs itself, so that `ask` starts fast."""

import copy
import gc
import io
import sys
import warnings
from typing import Annotated

import typer

from cmore import __version__
from cmore.cli import create, files, learn, pipe, report, revise, study
from cmore.cli.errors import EXPECTED, describe, show_warning
from cmore.cli.help import Command, Group

app = typer.Typer(
    help="Learn a map from situations to controller parameters, from one reward per attempt.",
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _panel, _commands in {
    "Benchmarks": (learn.run, learn.reproduce),
    "Your own robot": (create.init, study.ask, study.tell, study.predict, pipe.pipe, report.status),
    "Changing your mind": (revise.amend, revise.configure),
    "Files": (files.import_, files.export, report.report),
}.items():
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


def _narrowed(first: list[str]) -> typer.Typer:
    """The app with only the command that is called: Typer would otherwise prepare them all."""
    called = [command for command in app.registered_commands if command.name in first]
    narrow = copy.copy(app)
    narrow.registered_commands = called or app.registered_commands
    return narrow


def main() -> None:
    """Run a command. A user's mistake ends in one line on standard error, not a traceback."""
    gc.freeze()  # modules are not garbage, and searching them at exit takes a tenth of an `ask`
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            _narrowed(sys.argv[1:2])(prog_name="cmore")
        except EXPECTED as error:
            message, code = describe(error)
            print(f"error: {message}", file=sys.stderr)
            sys.exit(code)
