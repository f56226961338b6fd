"""Tune a dryer from a near-infrared spectrum of its feed: python spectrum.py [STUDY]

The best air temperature depends on the feed's moisture and fat, which nobody measures. Both show in
the spectrum, among stronger bands that do not matter. The study is given all of its 300 values, and
finds the directions that matter from the results alone.
"""

import sys

import numpy as np

import cmore

TRIALS, TARGET = 40, 8.0
WAVELENGTHS = np.linspace(1100, 2500, 300)  # nm
BANDS = {"moisture": 1940, "fat": 1730, "starch": 2100, "protein": 2300, "fibre": 1300}

PROBLEM = cmore.Problem.from_dict(
    {
        "params": {"air": {"low": 60, "high": 140, "start": 100, "unit": "°C"}},
        "context": {"spectrum": {"shape": [len(WAVELENGTHS)]}},
        "outcomes": {"residual": {"target": TARGET, "tolerance": 0.3, "unit": "%"}},
    }
)


def next_lot(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A lot's hidden composition, and its spectrum with a sloping baseline and noise."""
    composition = rng.uniform(-1, 1, len(BANDS))
    bands = np.exp(-(((WAVELENGTHS - np.array([*BANDS.values()])[:, None]) / 60) ** 2))
    baseline = rng.normal(0.5, 0.03) + rng.normal(0, 0.03) * np.linspace(-1, 1, len(WAVELENGTHS))
    absorbance = (0.3 + [0.06, 0.06, 0.1, 0.1, 0.1] * composition) @ bands
    return composition, baseline + absorbance + rng.normal(0, 0.003, len(WAVELENGTHS))


def dry(air: float, composition: np.ndarray) -> float:
    """Your machine goes here. Gives the water that is left in the product, in percent."""
    moisture, fat = composition[:2]
    return TARGET * np.exp(0.3 * moisture + 0.15 * fat - 0.015 * (air - 100))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    path = sys.argv[1] if sys.argv[1:] else "dryer.db"
    study = cmore.Study.create(path, PROBLEM, batch_size=5, seed=0)
    for _ in range(TRIALS):
        composition, spectrum = next_lot(rng)
        trial = study.ask({"spectrum": spectrum})
        residual = dry(trial.named["air"], composition) + rng.normal(0, 0.05)
        study.tell(trial, outcomes={"residual": residual})

    lots = [next_lot(rng) for _ in range(30)]
    fixed = [dry(100, composition) for composition, _ in lots]
    tuned = [dry(*study.predict({"spectrum": seen}), composition) for composition, seen in lots]
    for name, residuals in (("one setting for all", fixed), ("from the spectrum", tuned)):
        print(f"{name}: mean miss {np.mean(np.abs(np.subtract(residuals, TARGET))):.2f}%")
