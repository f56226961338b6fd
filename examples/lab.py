"""Find the best ligand, base and temperature for two substrates, in three plates: python lab.py

Each plate has 12 wells and one temperature. The study and the run sheets go to the current folder.
"""

import csv
from pathlib import Path

import numpy as np

import cmore

# The chemistry is made up: each halide has its own best ligand, and both like K3PO4 near 100 °C.
LIGANDS = {
    "bromide": {"PPh3": 0.6, "XPhos": 0.7, "SPhos": 0.65, "dppf": 1.0},
    "chloride": {"PPh3": 0.1, "XPhos": 1.0, "SPhos": 0.7, "dppf": 0.3},
}
BASES = {"K2CO3": 0.75, "K3PO4": 1.0, "KOtBu": 0.5}


def true_yield(halide: str, ligand: str, base: str, temperature: float) -> float:
    return 95 * LIGANDS[halide][ligand] * BASES[base] * np.exp(-(((temperature - 100) / 45) ** 2))


def run_plate(sheet: Path, rng: np.random.Generator) -> None:
    """Your laboratory goes here: run each row of the sheet, and fill in its yield."""
    wells = list(csv.DictReader(sheet.read_text("utf-8-sig").splitlines()))
    for well in wells:
        setting = well["ligand"], well["base"], float(well["temperature (°C)"])
        well["yield (%)"] = f"{true_yield(well['halide'], *setting) + rng.normal():.1f}"
    with sheet.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, wells[0])
        writer.writeheader()
        writer.writerows(wells)


if __name__ == "__main__":
    problem = cmore.Problem.load(Path(__file__).with_name("lab.toml"))
    study = cmore.Study.create("lab.db", problem, batch_size=12, seed=0)
    rng, contexts = np.random.default_rng(0), [{"halide": halide} for halide in LIGANDS]
    for number in (1, 2, 3):
        sheet = Path(f"plate{number}.csv")
        study.ask_batch(contexts * 6, shared=["temperature"], out=sheet)
        run_plate(sheet, rng)
        study.add(sheet)

    for context in contexts:
        best = study.forecast(context)
        _, low, high = best.outcomes["yield"]
        print(f"{context['halide']}: {best.named}, for a yield of {low:.0f} to {high:.0f}%")
