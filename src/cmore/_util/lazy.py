"""Names that a package imports on first use, so that a shell `ask` does not pay for SciPy."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def resolve(path: str) -> Any:
    """What a path such as "policy.base.Policy" names in cmore. Only now is its module imported."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"cmore.{module}"), name)


def lazy_names(package: str, paths: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for `package` that resolves the names in `paths`."""

    def lookup(name: str) -> Any:
        if name not in paths:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return resolve(paths[name])

    return lookup
