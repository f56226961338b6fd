"""Which names a problem may use: those that a table's header can tell apart."""

from collections.abc import Sequence

from cmore.problem.readings import header_key

RESERVED = ("trial", "status", "reward", "image")


def numbered(prefix: str, n: int) -> tuple[str, ...]:
    """The default names."""
    return tuple(f"{prefix}{i}" for i in range(n))


def check_names(
    names: Sequence[str] | None, context_names: Sequence[str] | None, n_params: int, size: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Names for the parameters, and for the context values if any were given."""
    for argument, given, n in (("names", names, n_params), ("context_names", context_names, size)):
        if given is not None and (isinstance(given, str) or len(given) != n):
            raise ValueError(f"{argument}: expected a list of {n} names, got {given!r}")
    params = numbered("p", n_params) if names is None else tuple(names)
    contexts = () if context_names is None else tuple(context_names)
    taken = set(RESERVED)
    for name in params + contexts:
        if not isinstance(name, str) or not name.isprintable() or not header_key(name):
            raise ValueError(f"names: expected printable text, got {name!r}")
        key = header_key(name)
        if key in taken or (not contexts and _is_numbered(key, size)):
            raise ValueError(
                f"names: expected each to differ, in any letter case, from the others and from "
                f"the columns {', '.join(RESERVED)}, c0, c1, ..., got {name!r}"
            )
        taken.add(key)
    return params, contexts


def _is_numbered(key: str, size: int) -> bool:
    return key[1:].isdecimal() and key == f"c{int(key[1:])}" and int(key[1:]) < size
