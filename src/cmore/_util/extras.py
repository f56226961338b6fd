"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]} ({error}). Install it from a clone of cmore with: "
            f'pip install ".[{extra}]"'
        ) from error
