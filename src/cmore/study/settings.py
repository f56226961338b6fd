"""What is fixed when a study is created, and the limits on its size."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from cmore.contexts import Shape

MAX_PARAMS = 1_000
MAX_CONTEXT = 1_000_000
MAX_GAIN = 50_000_000  # parameters times context values
RESERVED = ("trial", "status", "reward", "image")


@dataclass(frozen=True)
class Settings:
    """A study's shapes and names. `context_names` is empty where they are c0, c1 and so on."""

    context_shape: Shape
    batch_size: int
    names: tuple[str, ...]
    context_names: tuple[str, ...]
    seed: int

    @property
    def context_size(self) -> int:
        return math.prod(self.context_shape)

    def context_labels(self) -> tuple[str, ...]:
        """A name for each context value."""
        return self.context_names or numbered("c", self.context_size)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Settings":
        fields = json.loads(text)
        fields |= {key: tuple(v) for key, v in fields.items() if isinstance(v, list)}
        return Settings(**fields)


def numbered(prefix: str, n: int) -> tuple[str, ...]:
    """The default names."""
    return tuple(f"{prefix}{i}" for i in range(n))


def header_key(name: str) -> str:
    """The form in which a name is matched with a table's header."""
    return " ".join(name.split()).lstrip("'").casefold()


def check_size(n_params: int, context_shape: Shape) -> None:
    """Refuse sizes that would exhaust the memory, before anything is allocated."""
    size = math.prod(context_shape)
    for what, got, most in (
        ("parameters", n_params, MAX_PARAMS),
        ("context values", size, MAX_CONTEXT),
        ("parameters times context values", n_params * size, MAX_GAIN),
    ):
        if got > most:
            raise ValueError(f"expected at most {most:,} {what}, got {got:,}")


def check_names(
    names: Sequence[str] | None, context_names: Sequence[str] | None, n_params: int, size: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Names for the parameters and the context values that a table's header can tell apart."""
    for argument, given, n in (("names", names, n_params), ("context_names", context_names, size)):
        if given is not None and (isinstance(given, str) or len(given) != n):
            raise ValueError(f"{argument}: expected a list of {n} names, got {given!r}")
    params = numbered("p", n_params) if names is None else tuple(names)
    contexts = () if context_names is None else tuple(context_names)
    taken = {*RESERVED, *(() if contexts else numbered("c", size))}
    for name in params + contexts:
        if not isinstance(name, str) or not name.isprintable() or not header_key(name):
            raise ValueError(f"names: expected printable text, got {name!r}")
        if header_key(name) in taken:
            raise ValueError(
                f"names: expected each to differ, in any letter case, from the others and from "
                f"the columns {', '.join(RESERVED)}, c0, c1, ..., got {name!r}"
            )
        taken.add(header_key(name))
    return params, contexts
