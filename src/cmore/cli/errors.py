"""Printing replies and messages. The exit codes of errors are in `cmore.protocol.errors`."""

import json
import sys

INTERRUPTED = 130  # the shell's exit code for Ctrl-C: 128 + SIGINT


def print_reply(reply: object) -> None:
    """Print a line of JSON. A program gets ASCII, and a terminal that can show °C gets that."""
    is_readable = sys.stdout.isatty() and sys.stdout.encoding.lower() == "utf-8"
    print(json.dumps(reply, ensure_ascii=not is_readable))


def say(message: str) -> None:
    """Print for the person, apart from the results that a program reads."""
    print(message, file=sys.stderr)


def show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """A `warnings.showwarning` that leaves out the line of source."""
    say(f"warning: {message}")
