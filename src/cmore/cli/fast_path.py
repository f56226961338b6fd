"""Run a well-formed `ask`, `tell` or `predict` without Typer.

Importing Typer takes longer than all the rest of these commands, which run for every rollout.
Anything else, such as `--help` or a mistake, is left to Typer, which also declares the options.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cmore.cli import study

# For each command: its function, its positional arguments, and its options' types.
_COMMANDS: dict[str, tuple[Callable[..., None], tuple[str, ...], dict[str, type]]] = {
    "ask": (
        study.ask,
        ("path", "file"),
        {"--context": list, "--request-id": str, "--hold": list, "--count": int, "--shared": list}
        | {
            "--contexts": Path,
            "--out": Path,
            "--encoding": str,
            "--decimal": str,
            "--columns": list,
        },
    ),
    "predict": (
        study.predict,
        ("path", "file"),
        {"--context": list, "--params": list, "--hold": list},
    ),
    "tell": (
        study.tell,
        ("path",),
        {"--trial": int, "--reward": float, "--failed": bool, "--outcomes": list, "--params": list},
    ),
}


def parse(words: list[str]) -> partial[None] | None:
    """The call that a command line stands for, or None if it is for Typer to read."""
    if not words or words[0] not in _COMMANDS:
        return None
    command, positional, types = _COMMANDS[words[0]]
    given: dict[str, Any] = {}
    paths, rest = [], iter(words[1:])
    try:
        for word in rest:
            if not word.startswith("-"):
                paths.append(Path(word))
                continue
            option, equals, text = word.partition("=")
            kind, name = types[option], option.removeprefix("--").replace("-", "_")
            if (name in given and kind is not list) or (equals and kind is bool):
                return None
            value = True if kind is bool else text if equals else next(rest)
            given[name] = [*given.get(name, []), value] if kind is list else kind(value)
    except (KeyError, StopIteration, ValueError):
        return None
    if not 1 <= len(paths) <= len(positional) or ("--trial" in types and "trial" not in given):
        return None
    return partial(command, **dict(zip(positional, paths, strict=False)), **given)
