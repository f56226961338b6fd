"""What a shell `ask` costs, and how large a study's file is.

python benchmarks/study.py
"""

import compileall
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

import cmore
from cmore.tasks import PlanarArm


def filled(path: Path, n: int) -> Path:
    """A study of `n` planar-arm rollouts with 8-bit frames."""
    task, rng = PlanarArm(uint8=True), np.random.default_rng(0)
    study = cmore.Study.create(path, cmore.CMORE.from_policy(task.start, seed=0))
    for _ in range(n // 500):
        seen = task.sample(500, rng)
        params = study.policy.sample(seen.contexts, rng)
        study.add(zip(seen.contexts, params, task.rollout(params, seen.truth).rewards, strict=True))
    checkpoint = path.with_suffix(".npz")
    study.optimizer().save(checkpoint)
    raw, rest = n * (2304 + 8 * 32 + 8), path.stat().st_size - checkpoint.stat().st_size
    print(f"{n:,} trials: the file is one checkpoint plus {rest / raw:.2f} times the raw data")
    return path


def main(folder: Path) -> None:
    compileall.compile_dir(Path(cmore.__file__).parent, quiet=1)  # as pip does when it installs
    frame, command = folder / "frame.png", Path(sys.executable).with_name("cmore")
    Image.fromarray(PlanarArm(uint8=True).sample(1, np.random.default_rng(0)).contexts[0]).save(
        frame
    )
    lines = {"import numpy": [sys.executable, "-c", "import numpy"]}
    for n in (500, 50_000):
        lines[f"ask at {n:,} trials"] = [command, "ask", filled(folder / f"{n}.db", n), frame]
    times = {label: [] for label in lines}
    for _ in range(30):
        for label, line in lines.items():
            began = time.perf_counter()
            subprocess.run(line, check=True, capture_output=True)
            times[label].append(time.perf_counter() - began)
    for label, taken in times.items():
        ratio = np.median(taken) / np.median(times["import numpy"])
        print(f"{label}: {np.median(taken) * 1e3:.0f} ms, {ratio:.2f} times import numpy")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
