"""Run a benchmark's trials on all cores, and keep finished ones so that a rerun resumes."""

import argparse
import json
import os
import re
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from cmore._storage import write_file
from cmore._util.threads import one_thread

FOLDER = Path(os.environ.get("CMORE_RESULTS", "results"))  # delete it after changing the library
JOBS = int(os.environ.get("CMORE_JOBS", os.cpu_count() or 1))  # with 1, no process is started


def choices(
    description: str, methods: Collection[str], names: Collection[str], seeds: int
) -> tuple[list[str], list[str], range]:
    """The methods, problems and seeds that the command line picks; by default all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("methods", nargs="*", help=f"of {', '.join(methods)}; all by default")
    parser.add_argument("--seeds", type=int, default=seeds, help="how many, counted from 0")
    parser.add_argument("--only", nargs="+", choices=list(names), default=list(names))
    given = parser.parse_args()
    if unknown := set(given.methods) - set(methods):
        parser.error(f"expected methods of {', '.join(methods)}, got {', '.join(unknown)}")
    return given.methods or list(methods), given.only, range(given.seeds)


def trials(function: Callable[..., Any], cases: list[tuple]) -> dict[tuple, Any]:
    """`function(*case)` for each case, as a dict by case."""
    if JOBS == 1:
        return {case: kept(function, case) for case in cases}
    with ProcessPoolExecutor(JOBS) as pool:
        return dict(zip(cases, pool.map(partial(kept, function), cases), strict=True))


def kept(function: Callable[..., Any], case: tuple) -> Any:
    """`function(*case)`, from the folder of results if it has run before."""
    path = FOLDER / (re.sub(r"\W+", "-", f"{function.__name__} {case}") + ".json")
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        with one_thread():
            write_file(path, json.dumps(function(*case)).encode())
    return json.loads(path.read_text())
