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


def trials(function: Callable[..., Any], cases: list[tuple]) -> dict[tuple, Any]:
    """`function(*case)` for each case, as a dict by case."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        return dict(zip(cases, pool.map(partial(_kept, function), cases), strict=True))


def _kept(function: Callable[..., Any], case: tuple) -> Any:
    path = FOLDER / (re.sub(r"\W+", "-", f"{function.__name__} {case}") + ".json")
    if not path.exists():
        with one_thread():
            write_file(path, json.dumps(function(*case)).encode())
    return json.loads(path.read_text())
