"""Did a change do harm? A fixed sample of every family of problems, beside the recorded figures.

    python benchmarks/scorecard.py [--only FAMILY|NAME ...] [--variant VARIANT ...] [--record]

Each figure is a mean over seeds, and its spread is the recorded seeds' highest less their lowest.
A figure is WORSE if it has moved the wrong way by more than that, and the exit status is then 1.
With three seeds, chance alone flags up to one figure in 15 once the random draws differ, and as
many are then "better": trust a family's means first, and rerun a flagged row on other seeds.

Finished runs are cached by a hash of the source, so a rerun resumes and a change starts afresh.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from ablations import VARIANTS, applied
from harness import code_version, seed_range, seeded_parser, trials
from scorecard_rows import FAMILIES, ROWS, Figures

RECORD = Path(__file__).with_suffix(".json")
MIN_SPREAD = 0.01  # seeds that happen to agree do not make a smaller change meaningful
LOWER_IS_BETTER = ("unsafe", "excess")  # the first words of such figures
SECONDS = "seconds"  # CPU time, which is shown but depends on the machine and so is not judged
VERSION = code_version()

Table = dict[str, dict[str, list[float]]]  # row: figure: a value for each seed


def measured(name: str, seed: int, *variants: str) -> Figures:
    began = time.process_time()
    with applied(variants), warnings.catch_warnings(action="ignore"):
        figures = ROWS[name](seed)
    if code_version() != VERSION:
        raise RuntimeError("the source changed during the run: run the scorecard from a copy")
    return figures | {SECONDS: time.process_time() - began}


def run(names: list[str], seeds: range, variants: list[str]) -> Table:
    cases = [(name, seed, *variants) for seed in seeds for name in names]
    results = trials(measured, cases, code_version(*variants))
    table: Table = {name: {} for name in names}
    for (name, *_), figures in results.items():
        for figure, value in figures.items():
            table[name].setdefault(figure, []).append(round(value, 4))
    return table


def verdict(figure: str, now: list[float], recorded: list[float]) -> str:
    """A word if the mean has moved by more than the recorded spread, and nothing otherwise."""
    gain = (np.mean(now) - np.mean(recorded)) * (-1 if figure.startswith(LOWER_IS_BETTER) else 1)
    if figure == SECONDS or abs(gain) <= max(np.ptp(recorded), MIN_SPREAD):
        return ""
    return "better" if gain > 0 else "WORSE"  # as is a NaN


def family_means(table: Table, names: list[str]) -> dict[str, list[float]]:
    """For each figure that all of these rows have, each seed's mean over the rows."""
    rows = [table.get(name, {}) for name in names]
    shared = [figure for figure in rows[0] if all(figure in row for row in rows)]
    return {figure: np.mean([row[figure] for row in rows], axis=0).tolist() for figure in shared}


def compare(table: Table, record: Table) -> list[str]:
    """Print each figure beside the recorded one, and return the verdicts."""
    verdicts = []
    for family, rows in FAMILIES.items():
        if not (names := [name for name in rows if name in table]):
            continue
        print(f"\n{family:<64}{'now':>8}{'spread':>8}{'recorded':>10}{'spread':>8}")
        pairs = [(name, table[name], record.get(name, {})) for name in names]
        pairs.append(("mean", family_means(table, names), family_means(record, names)))
        for name, figures, recorded in pairs:
            for figure, now in figures.items():
                if figure == SECONDS and name != "mean":
                    continue
                line = f"  {name:<43}{figure:<19}{np.mean(now):8.3f}{np.ptp(now):8.3f}"
                if before := recorded.get(figure):
                    verdicts.append(verdict(figure, now, before))
                    line += f"{np.mean(before):10.3f}{np.ptp(before):8.3f}  {verdicts[-1]}"
                print(line.rstrip())
    return verdicts


def write_record(path: Path, record: Table) -> None:
    """JSON with a line for each row, so that a diff shows which rows moved."""
    lines = [
        f"  {json.dumps(name, ensure_ascii=False)}: {json.dumps(record[name])}"
        for name in ROWS
        if name in record
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main() -> int:
    parser = seeded_parser(__doc__, seeds=3)
    parser.add_argument("--only", nargs="+", default=list(FAMILIES), help=", ".join(FAMILIES))
    parser.add_argument(
        "--variant", nargs="+", default=[], help=f"{', '.join(VARIANTS)}, or dotted.path=literal"
    )
    parser.add_argument("--record", action="store_true", help="record the rows that ran")
    parser.add_argument("--file", type=Path, default=RECORD, help="the record to use")
    given = parser.parse_args()
    if unknown := set(given.only) - {*FAMILIES, *ROWS}:
        parser.error(f"--only: expected families or rows, got {', '.join(unknown)}")
    if unknown := {name for name in given.variant if "=" not in name} - set(VARIANTS):
        parser.error(f"--variant: expected {', '.join(VARIANTS)}, got {', '.join(unknown)}")
    if given.record and given.file == RECORD and (given.variant or seed_range(given) != range(3)):
        parser.error("--record: a variant or other seeds need a --file of their own")

    names = [name for chosen in given.only for name in FAMILIES.get(chosen, [chosen])]
    table = run(list(dict.fromkeys(names)), seed_range(given), given.variant)
    record = json.loads(given.file.read_text(encoding="utf-8")) if given.file.exists() else {}
    verdicts = compare(table, record)
    minutes = sum(sum(figures[SECONDS]) for figures in table.values()) / 60
    print(
        f"\n{verdicts.count('WORSE')} worse and {verdicts.count('better')} better "
        f"than recorded, in {minutes:.1f} minutes of CPU time"
    )
    if given.record:
        write_record(given.file, record | table)
    return int("WORSE" in verdicts and not given.record)


if __name__ == "__main__":
    sys.exit(main())
