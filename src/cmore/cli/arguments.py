"""Arguments that several commands share, and the parsing of their text."""

import re
from pathlib import Path
from typing import Annotated

import typer

from cmore.contexts import Shape, as_shape

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
ContextFile = Annotated[
    Path | None, typer.Argument(metavar="[FILE]", help="The context: a picture or an .npy file.")
]
ContextText = Annotated[
    str | None, typer.Option("--context", help="The context as numbers, such as 0.1,-2.5.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The table's encoding, such as cp1250, if it is misread.")
]
Decimal = Annotated[
    str | None, typer.Option(help="The table's decimal mark, . or , if it is ambiguous.")
]


def numbers(option: str, text: str) -> list[float]:
    """A list of numbers, separated by commas or spaces."""
    inner = text.strip().strip("[]()").strip()
    try:
        return [float(item) for item in re.split(r"\s*,\s*|\s+", inner)] if inner else []
    except ValueError:
        raise ValueError(
            f"{option}: expected numbers such as 0.1,-2.5, got {text[:60]!r}"
        ) from None


def per_parameter(option: str, text: str, n: int) -> list[float]:
    """One number for all of `n` parameters, or one for each."""
    values = numbers(option, text)
    if len(values) not in (1, n):
        raise ValueError(f"{option}: expected 1 number or {n}, got {len(values)}")
    return values * (n // len(values))


def bounds(text: str, n: int) -> list[list[float]]:
    """One low:high for all of `n` parameters, or one for each."""
    values = numbers("--bounds", text.replace(":", ","))
    if len(values) not in (2, 2 * n):
        raise ValueError(f"--bounds: expected 1 or {n} pairs such as -1:1,0:5, got {text[:60]!r}")
    return [values[i : i + 2] for i in range(0, len(values), 2)] * (2 * n // len(values))


def shape(text: str) -> Shape:
    """A shape such as 3 or 24x32x3."""
    if not re.fullmatch(r"[0-9]{1,12}([xX×,][0-9]{1,12}){0,7}", text):
        raise ValueError(f"--context-shape: expected a shape such as 3 or 24x32x3, got {text!r}")
    return as_shape([int(size) for size in re.split("[xX×,]", text)])


def names(text: str | None) -> list[str] | None:
    """Names separated by commas."""
    return None if text is None else [name.strip() for name in text.split(",")]


def context(file: Path | None, text: str | None, size: int) -> Path | list[float]:
    """The one context that a command was given, which a study with no context does not need."""
    if file is not None and text is not None:
        raise ValueError("expected the context as a file or as --context, got both")
    if file is None and text is None and size:
        raise ValueError("expected the context as a file, or as --context=0.1,-2.5, got neither")
    return file or numbers("--context", text or "")


def check_target(target: Path, source: Path) -> None:
    """Refuse to write over a study, or over the file that is being read."""
    if target.is_file():
        with target.open("rb") as file:
            is_database = file.read(15) == b"SQLite format 3"
        if is_database or target.samefile(source):
            raise FileExistsError(f"{target} holds a study or a run, and is never overwritten")
