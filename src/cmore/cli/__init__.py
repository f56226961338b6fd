"""The `cmore` command: parsing and printing only."""

import gc
import io
import sys
import warnings
from importlib import import_module

from cmore.cli import fast_path
from cmore.cli.errors import INTERRUPTED, say, show_warning
from cmore.protocol.errors import EXPECTED, describe


def main() -> None:
    """Run a command. A user's mistake ends in one line on standard error, not a traceback."""
    gc.freeze()  # modules are not garbage, and searching them at exit takes a tenth of an `ask`
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    code = 0
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            if call := fast_path.parse(sys.argv[1:]):
                call()
            else:
                import_module("cmore.cli.commands").run(sys.argv[1:])
        except KeyboardInterrupt:
            code = INTERRUPTED
        except EXPECTED as error:
            message, code = describe(error)
            say(f"error: {message}")
    sys.exit(code)


def __getattr__(name: str) -> object:
    """`app`, the Typer app, which is slow to import."""
    if name == "app":
        return import_module("cmore.cli.commands").app
    raise AttributeError(f"module 'cmore.cli' has no attribute {name!r}")
