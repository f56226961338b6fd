"""Messages and exit codes."""

import sys

from cmore.study import ConflictError

BAD_INPUT, REFUSED, SYSTEM, INTERRUPTED = 2, 3, 4, 130
EXPECTED = (ValueError, OSError, ImportError, MemoryError)


def describe(error: BaseException) -> tuple[str, int]:
    """What to say about an error, and the exit code."""
    message = str(error) or type(error).__name__
    if not isinstance(error, EXPECTED):
        message = f"unexpected {error!r}"
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    if isinstance(error, ConflictError | FileExistsError):
        return message, REFUSED
    mistaken = (ValueError, FileNotFoundError, IsADirectoryError, NotADirectoryError)
    return message, BAD_INPUT if isinstance(error, mistaken) else SYSTEM


def say(message: str) -> None:
    """Tell the person, not the program that reads the results."""
    print(message, file=sys.stderr)


def show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """A `warnings.showwarning` that leaves out the line of source."""
    say(f"warning: {message}")
