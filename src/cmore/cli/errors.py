"""Messages on standard error. The exit codes of errors are in `cmore.protocol.errors`."""

import sys

INTERRUPTED = 130  # the shell's exit code for Ctrl-C: 128 + SIGINT


def say(message: str) -> None:
    """Print for the person, apart from the results that a program reads."""
    print(message, file=sys.stderr)


def show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """A `warnings.showwarning` that leaves out the line of source."""
    say(f"warning: {message}")
