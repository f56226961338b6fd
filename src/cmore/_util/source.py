"""Pieces of the Python text that an exported policy is made of."""

import re
import sys
import warnings
from types import ModuleType

from cmore._util.checks import Array
from cmore._util.version import __version__

_DOCSTRING = re.compile(r'\A""".*?"""', re.DOTALL)
_DROPPED_IMPORT = re.compile(r"^from (cmore|__future__)\S* import (\([^)]*\)|.*)\n", re.MULTILINE)

# What the modules may import from this package, besides each other.
_PRELUDE = f"""# Written by cmore {__version__}, whose code follows.
from numpy import ndarray as Array


def stored(cls):
    return cls
"""

_FROM_BYTECODE = """import builtins, marshal, sys, types

if sys.implementation.cache_tag != {tag!r}:
    raise ImportError("this policy needs Python {version}: its cmore had no .py files")


def _import(name, *rest):
    own = name.startswith("cmore.")
    return types.SimpleNamespace(**_scope) if own else builtins.__import__(name, *rest)


_scope = {{"__name__": __name__, "__builtins__": vars(builtins) | {{"__import__": _import}}}}
exec({prelude!r}, _scope)
for _code in {codes!r}:
    exec(marshal.loads(bytes.fromhex(_code)), _scope)
{names}
"""


def embed(array: Array) -> str:
    """An expression that gives exactly `array`, wherever NumPy is imported as `np`."""
    data = f'bytes.fromhex("{array.tobytes().hex()}")'
    return f'np.frombuffer({data}, "{array.dtype.str}").reshape({array.shape})'


def module_text(*modules: ModuleType) -> str:
    """Text that defines what these modules define, in one namespace and without this package.

    A module may import NumPy, the standard library and, as `from cmore.x import y`, `Array`,
    `stored` and the modules before it. An install with no `.py` files has only bytecode to give,
    which needs the same version of Python.
    """
    loaders = {module.__name__: vars(module)["__loader__"] for module in modules}
    sources = [loader.get_source(name) for name, loader in loaders.items()]
    if all(sources):
        bodies = (_DROPPED_IMPORT.sub("", _DOCSTRING.sub("", source)) for source in sources)
        return "\n\n".join(body.strip() + "\n" for body in (_PRELUDE, *bodies))

    import marshal

    version = "{}.{}".format(*sys.version_info)
    warnings.warn(
        f"cmore is installed without its .py files, so the exported policy needs Python {version}",
        stacklevel=1,
    )
    names = {name for module in modules for name in vars(module) if not name.startswith("__")}
    return _FROM_BYTECODE.format(
        tag=sys.implementation.cache_tag,
        version=version,
        prelude=_PRELUDE,
        codes=[marshal.dumps(loader.get_code(name)).hex() for name, loader in loaders.items()],
        names="\n".join(f"{name} = _scope[{name!r}]" for name in sorted(names)),
    )
