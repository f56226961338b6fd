"""Run a benchmark's trials on all cores, and keep finished ones so that a rerun resumes."""

import json
import os
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from cmore._storage import write_file
from cmore._threads import one_thread

FOLDER = Path(os.environ.get("CMORE_RESULTS", "results"))  # delete it after changing the library
JOBS = int(os.environ.get("CMORE_JOBS", os.cpu_count() or 1))  # with 1, no process is started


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
