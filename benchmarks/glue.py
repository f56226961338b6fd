"""How much of the gap examples/glue.sh leaves after its 150 rollouts, seed by seed.

python benchmarks/glue.py [SEEDS]
"""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import cmore

SCRIPT = Path(__file__).parent.parent / "examples/glue.sh"
MATERIALS = {"pla": (0.25, 0.4), "abs": (6.0, 2.5)}  # viscosity and roughness


def cost(pressure: float, passes: int, gap: float, temperature: float, material: str) -> float:
    """The script's machine, without its noise."""
    viscosity, roughness = MATERIALS[material]
    squared_width = pressure * passes * gap / (viscosity * math.exp((25 - temperature) / 10))
    return math.log(squared_width) ** 2 + roughness / passes + 0.1 * passes


def gap_left(study: cmore.Study) -> float:
    """The cost above the best possible, over that of the start, at temperatures never run."""
    learned = start = 0.0
    for material, (_, roughness) in MATERIALS.items():
        best = min(roughness / passes + 0.1 * passes for passes in range(1, 9))
        for temperature in range(15, 35):
            context = {"temperature": temperature + 0.5, "material": material}
            learned += cost(**study.problem.named(study.predict(context)), **context) - best
            start += cost(2, 4, 0.4, **context) - best
    return learned / start


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 5):
        with tempfile.TemporaryDirectory() as folder:
            line = ["bash", SCRIPT.resolve(), "--seed", str(seed)]
            subprocess.run(line, cwd=folder, check=True, capture_output=True)
            print(f"seed {seed}: {gap_left(cmore.Study(Path(folder) / 'glue.db')):.1%} left")
