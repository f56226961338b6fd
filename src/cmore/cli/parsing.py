"""The text of options as values: numbers, shapes, ranges, and values by name."""

import re
from pathlib import Path
from typing import Any

from cmore._util.contexts import Shape, as_shape
from cmore.problem import Problem, labels
from cmore.problem.readings import context_reading, header_key

_EXAMPLE_NAMES = 4  # of sensors in a message, which should fit a line


def numbers(option: str, text: str) -> list[float]:
    """A list of numbers, separated by commas or spaces."""
    inner = _unbracketed(text)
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


def new_bounds(texts: list[str], n: int) -> dict[str, list[float]] | list[list[float]]:
    """Some parameters' low:high by name, or as `bounds` takes them."""
    if not any("=" in text for text in texts):
        return bounds(",".join(texts), n)
    return {name: bounds(pair, 1)[0] for name, pair in by_name("--bounds", texts).items()}


def shape(text: str) -> Shape:
    """A shape such as 3 or 24x32x3."""
    if not re.fullmatch(r"[0-9]{1,12}([xX×,][0-9]{1,12}){0,7}", text):
        raise ValueError(f"--context-shape: expected a shape such as 3 or 24x32x3, got {text!r}")
    return as_shape([int(size) for size in re.split("[xX×,]", text)])


def names(text: str | None) -> list[str] | None:
    """Names separated by commas."""
    return None if text is None else [name.strip() for name in text.split(",")]


def by_name(option: str, texts: list[str]) -> dict[str, str]:
    """Pairs such as a=1,b=abs, from one use of an option or several. A value may hold commas."""
    found: dict[str, str] = {}
    for text in texts:
        for item in re.split(r",(?=[^,=]+=)", text.strip().rstrip(",")):
            name, equals, value = (part.strip() for part in item.partition("="))
            if not (name and equals) or "," in name:
                raise ValueError(f"{option}: expected name=value for each, got {item[:60]!r}")
            if name in found:
                raise ValueError(f"{option}: expected each name once, got {name!r} twice")
            found[name] = value
    return found


def values(option: str, texts: list[str] | None, *, as_text: bool) -> Any:
    """Values by name or in order, from every use of an option.

    `as_text` leaves reading them to the problem, which knows its choices.
    """
    if not texts:
        return None
    if any("=" in text for text in texts):
        return by_name(option, texts)
    if not as_text:
        return [number for text in texts for number in numbers(option, text)]
    inners = map(_unbracketed, texts)
    return [item.strip() for text in inners for item in text.split("," if "," in text else None)]


def result_values(
    problem: Problem, outcomes: list[str] | None, params: list[str] | None
) -> dict[str, Any]:
    """The arguments `outcomes` and `params` of a tell or an amend."""
    has_words = any(parameter.choices or parameter.unit for parameter in problem.parameters)
    ran = values("--params", params, as_text=has_words)
    if has_words and isinstance(ran, list):  # by name, so that no word is taken for a position
        ran = labels.by_name("--params", ran, problem.names)
    return {
        "outcomes": values("--outcomes", outcomes, as_text=True) or None,
        "params": ran,
    }


def context(
    file: Path | None, texts: list[str] | None, problem: Problem, is_whole: bool = True
) -> Any:
    """The one context that a command was given, which a study with no context does not need.

    A correction need not be whole.
    """
    given = values("--context", texts, as_text=True)
    if (
        isinstance(given, list)
        and len(problem.sensors) == 1
        and not problem.more_frames
        and texts
        and len(texts) == 1
    ):
        given = given and [_unbracketed(texts[0])]  # a choice, a time or a vector may have spaces
    if problem.separate_sensors or problem.more_frames:
        return _named_context(file, given, problem, is_whole)
    if file is not None and given is not None:
        raise ValueError("expected the context as a file or as --context, got both")
    if file is None and given is None and 0 not in problem.stored_shape:
        raise ValueError("expected the context as a file, or as --context=0.1,-2.5, got neither")
    if isinstance(given, list):
        given = [_plain_reading(text) for text in given]
    return file or given or []


def _named_context(file: Path | None, readings: Any, problem: Problem, is_whole: bool) -> Any:
    """Readings by name or in order, with a file for the frame, or else for the only vector."""
    vectors = [sensor.name for sensor in problem.sensors if sensor.size]
    owner = problem.frame or (vectors[0] if len(vectors) == 1 else None)
    frames = list(problem.frames) if problem.more_frames else []
    others = [name for name in (*frames, *problem.context_names) if file is None or name != owner]
    example = ",".join(
        f"{name}={'FILE' if name in vectors + frames else '...'}"
        for name in others[:_EXAMPLE_NAMES]
    )
    if file is not None and owner is None:
        raise ValueError(f"expected no file, only --context {example}")
    if readings is None and is_whole and others:
        kind = "frame" if problem.frame else "file"
        frame = (
            f"the {kind} together with " if file else "a frame and " * (len(problem.frames) == 1)
        )
        raise ValueError(f"expected {frame}--context {example}")
    if file is None:
        return readings
    if isinstance(readings, list):
        readings = labels.by_name("--context", readings, others)
    if header_key(owner or "") in map(header_key, readings or ()):
        raise ValueError("expected the context as a file or as --context, got both")
    return {owner: file, **(readings or {})}


def _plain_reading(text: str) -> float:
    """A number, or a time as seconds. The study itself says what is wrong with NaN or infinity."""
    try:
        return float(text)
    except ValueError:
        return context_reading("--context", text)


def _unbracketed(text: str) -> str:
    return text.strip().strip("[]()").strip()
