"""A study at each stated limit is made, updated and asked again, under a cap on its memory.

python benchmarks/limits.py [local | global] [CASE ...]
"""

import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cmore
from cmore.optimizers.surrogate.optimizer import MAX_INPUTS
from cmore.study.learning.sizes import (
    MAX_BATCH,
    MAX_BATCH_VALUES,
    MAX_CONTEXT,
    MAX_GAIN,
    MAX_GLOBAL_PARAMS,
    MAX_PARAMS,
    MAX_PRODUCT,
)

MEMORY_CAP = 12 * 2**30  # bytes of address space
UPDATES = 2  # the second begins from a checkpoint of full size
SIDE = math.isqrt(MAX_CONTEXT)  # of the largest square context

# Parameters, the context's shape and the batch size. Between them they reach every limit.
CASES = {
    "camera": (32, (480, 640, 3), 50),
    "context": (MAX_GAIN // MAX_CONTEXT, (SIDE, SIDE), MAX_BATCH_VALUES // MAX_CONTEXT),
    "parameters": (MAX_PARAMS, (MAX_GAIN // MAX_PARAMS,), 50),
    "batch": (32, (MAX_BATCH_VALUES // MAX_BATCH,), MAX_BATCH),
}

# `GlobalCMORE` has limits of its own, which replace the cases of the same name.
GLOBAL_CASES = {
    "parameters": (MAX_GLOBAL_PARAMS, (MAX_PRODUCT // MAX_GLOBAL_PARAMS,), MAX_GLOBAL_PARAMS),
    "batch": (MAX_PRODUCT // MAX_BATCH, (MAX_PRODUCT // MAX_BATCH,), MAX_BATCH),
    "sensors": (MAX_PRODUCT // MAX_INPUTS, (MAX_INPUTS,), MAX_PRODUCT // MAX_INPUTS),
}


def run(method: str, case: str, path: Path) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    n_params, shape, batch = (CASES | GLOBAL_CASES if method == "global" else CASES)[case]
    sizes = ["--params", n_params, "--context-shape", "x".join(map(str, shape))]
    line = ["init", path, *sizes, "--batch-size", batch, "--sigma", 1, "--method", method]
    subprocess.run([sys.executable, "-m", "cmore", *map(str, line), "--seed", "0"], check=True)
    study, rng, began = cmore.Study(path), np.random.default_rng(0), time.perf_counter()

    def context() -> np.ndarray:
        return rng.integers(0, 256, shape, np.uint8)

    for _ in range(UPDATES):
        policy, contexts = study.policy, (context() for _ in range(batch))
        noise = rng.standard_normal((batch, n_params)) @ policy.factor.T
        drawn = ((each, policy.predict(each) + z) for each, z in zip(contexts, noise, strict=True))
        study.add((each, params, -np.sum((params - 1) ** 2)) for each, params in drawn)
    study.tell(study.ask(context()), 0.0)
    assert study.status()["updates"] == UPDATES
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{method}, {case} {n_params, shape, batch}: peak {peak:.1f} GiB, file "
        f"{path.stat().st_size / 1e9:.2f} GB, {time.perf_counter() - began:.0f} s"
    )


if __name__ == "__main__":
    method, *cases = sys.argv[1:] or [""]
    if len(cases) == 1:
        with tempfile.TemporaryDirectory() as folder:
            run(method, cases[0], Path(folder) / "s.db")
    else:
        for each in [method] if method else ["local", "global"]:
            for case in cases or (CASES | GLOBAL_CASES if each == "global" else CASES):
                subprocess.run([sys.executable, __file__, each, case], check=True)
