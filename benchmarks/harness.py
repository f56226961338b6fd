"""Run a benchmark's trials on all cores, and cache finished ones so that a rerun resumes."""

import argparse
import hashlib
import json
import os
import re
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import cmore
from cmore._storage import write_file
from cmore._util.threads import one_thread

FOLDER = Path(os.environ.get("CMORE_RESULTS", "results"))
JOBS = int(os.environ.get("CMORE_JOBS", os.cpu_count() or 1))  # with 1, no process is started


def seeded_parser(description: str, seeds: int) -> argparse.ArgumentParser:
    """A command line with the options that `seed_range` reads."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=seeds, help="how many")
    parser.add_argument("--first-seed", type=int, default=0, help="100 for tuning")
    return parser


def seed_range(given: argparse.Namespace) -> range:
    return range(given.first_seed, given.first_seed + given.seeds)


def choices(
    description: str,
    methods: Collection[str],
    names: Collection[str],
    seeds: int,
) -> tuple[list[str], list[str], range]:
    """The methods, problems and seeds that the command line picks; by default all."""
    parser = seeded_parser(description, seeds)
    parser.add_argument("methods", nargs="*", help=f"of {', '.join(methods)}; all by default")
    parser.add_argument("--only", nargs="+", choices=list(names), default=list(names))
    given = parser.parse_args()
    if unknown := set(given.methods) - set(methods):
        parser.error(f"expected methods of {', '.join(methods)}, got {', '.join(unknown)}")
    return given.methods or list(methods), given.only, seed_range(given)


def digest(parts: Iterable[bytes]) -> str:
    """A short hash, for the name of a folder."""
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


def code_version(*settings: str) -> str:
    """A hash of the library's and the benchmarks' source, NumPy, SciPy and any `settings`."""
    folders = Path(cmore.__file__).parent, Path(__file__).parent
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py"))]
    return digest([*sources, *(x.encode() for x in (np.__version__, scipy.__version__, *settings))])


def trials(function: Callable[..., Any], cases: list[tuple], version: str = "") -> dict[tuple, Any]:
    """`function(*case)` for each case, as a dict by case. See `cached` for `version`."""
    run = partial(cached, function, version=version)
    if JOBS == 1:
        return {case: run(case) for case in cases}
    with ProcessPoolExecutor(JOBS) as pool:
        return dict(zip(cases, pool.map(run, cases), strict=True))


def cached(function: Callable[..., Any], case: tuple, version: str = "") -> Any:
    """`function(*case)`, from the folder of results if it has run before under this `version`.

    Results with no version are reused whatever has changed: delete them after changing the library.
    """
    path = FOLDER / version / (re.sub(r"[^\w.]+", "-", f"{function.__name__} {case}") + ".json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with one_thread():
            write_file(path, json.dumps(function(*case)).encode())
    return json.loads(path.read_text())
