"""Write studies to `fixtures/studies`, each with what the release that made it read from it.

    python tests/study_fixtures.py v4-limits

A name starts with the version that it needs: run this with that release's `src` on PYTHONPATH. A
released version's files must never be written again.
"""

import gzip
import json
import math
import sqlite3
import sys
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np

import cmore

FOLDER = Path(__file__).parent / "fixtures" / "studies"
UNIT = {"low": 0, "high": 1}


def unpacked(name, path):
    path.write_bytes(gzip.decompress((FOLDER / f"{name}.db.gz").read_bytes()))
    return cmore.Study(path)


def frame(i, side=6):
    return np.random.default_rng(i).integers(0, 256, (side, side), np.uint8)


def probe(study):
    """A 16-bit frame, which a study of version 1 scales down, with every reading missing."""
    sensors = getattr(getattr(study, "problem", None), "context_names", ())
    if sensors == ("load",) and not study.problem.frame:
        return [None]
    if "spectrum" in sensors:
        return [0.5, spectrum(0.5)]
    scale = 1 if "kind" in sensors else np.uint16(257)
    return [frame(99) * scale, *[None] * len(sensors)] if sensors else frame(99) * scale


def frames(path):
    """16-bit frames, two failures among many more successes, and a pending trial."""
    study = cmore.Study.create(path, cmore.CMORE([0, 1], 0.5, (6, 6), batch_size=6, seed=0))
    for i in range(10):
        trial = study.ask(frame(i).astype(np.uint16) * 257)
        if i < 9:
            study.tell(trial.id, math.nan if i in (2, 7) else -(trial.params[0] ** 2))
    return study


def upgraded(path):
    """The study of `frames`, amended and given a problem file by the next release."""
    study = unpacked("v1-frames", path)
    study.amend(3, -0.5)
    study.tell(10, -0.1, [4.0])
    wide = {"low": -5, "high": 5}
    context = {"camera": {"shape": [6, 6]}, "load": {}}
    tables = {"params": {"x": wide, "y": wide}, "context": context, "outcomes": {"width": {}}}
    study.configure(cmore.Problem.from_dict(tables), past={"load": None})
    return study


def revised(path):
    """Variables that were renamed, added, taken out and brought back, with trials in between."""
    params = {"feed": {"low": 0.1, "high": 9, "log": True}, "gap": UNIT}
    context = {"camera": {"shape": [8, 8]}, "load": {}, "kind": {"choices": ["x", "y"]}}
    tables = {"goal": "minimize", "params": params, "context": context, "outcomes": {"width": {}}}
    problem = cmore.Problem.from_dict(tables)
    study = cmore.Study.create(path, problem, method="local", batch_size=3, seed=0)

    def run(first, last, **others):
        for i in range(first, last):
            readings = {"load": None if i < 3 else i / 3, "kind": "xy"[i % 2]} | others
            known = {name: readings[name] for name in study.problem.context_names}
            trial = study.ask(known | {"camera": frame(i, 8)})
            study.tell(trial, math.nan if i == 4 else math.sin(i), {"width": i})

    def configure(**past):
        study.configure(cmore.Problem.from_dict(tables), past=past)

    run(0, 5)
    pending = study.ask([frame(5, 8), 1.0, "x"])
    study.add([(None, None, math.nan)])
    params["speed"] = params.pop("feed")
    del context["load"]
    context |= {"kind": {"choices": ["z", "y", "x"]}, "room": {"choices": ["a", 2]}}
    tables["outcomes"] = {"depth": {}, "width": {}}
    configure(speed="feed", room="a")
    study.tell(pending, 0.25, {"depth": 3}, {"gap": 0.5})
    run(7, 10, room=2)
    params["tilt"] = UNIT
    context |= {"camera": {"shape": [6, 6]}, "load": {}}
    configure(tilt=0.75, load=None)
    run(10, 12, room="a")
    study.amend(2, 0.5)
    study.amend(8, drop=True)
    study.ask(probe(study))
    return study


def demonstrated(path):
    """GlobalCMORE from demonstrations, which gave its start a stand-in for a missing load: 7."""
    loads = np.linspace(5, 9, 9)[:, None]
    problem = cmore.Problem.from_dict({"params": {"gap": UNIT}, "context": {"load": {}}})
    start = cmore.imitate(loads, loads / 10, sigma=0.1, bounds=problem.bounds)
    optimizer = cmore.GlobalCMORE.from_policy(start, seed=0)
    study = cmore.Study.create(path, optimizer, problem=problem.seen(loads))
    for i in range(9):
        study.tell(trial := study.ask([8 + i / 10]), -((trial.params[0] - 0.6) ** 2))
    return study


def targets(path):
    """The study of `revised`, with all that version 3 added."""
    study = revised(path)
    tables = {
        "params": {"speed": {"low": 0.1, "high": 9, "log": True}, "gap": UNIT | {"step": 0.05}},
        "context": {"camera": {"shape": [6, 6]}, "kind": {"choices": ["z", "y", "ex"]}},
        "outcomes": {"breadth": {"target": 4, "tolerance": 2}},
    }
    study.configure(cmore.Problem.from_dict(tables), past={"breadth": "width", "kind.ex": "x"})
    study.tell(study.ask(probe(study), request_id="once"), outcomes=[5])
    study.amend(1, params={"gap": 0.25}, outcomes={"breadth": 3})
    return study


def limited(path):
    """Both limits and a target, a parameter that was fixed later, and a batch that is not full."""
    tables = {
        "params": {"speed": UNIT | {"start": 0.3}, "gap": UNIT},
        "context": {"load": {}},
        "outcomes": {"width": {"target": 1, "tolerance": 0.05}, "heat": {"min": 0, "max": 2}},
    }
    study = cmore.Study.create(path, cmore.Problem.from_dict(tables), batch_size=3, seed=0)
    for i in range(20):
        speed, gap = (trial := study.ask([i % 4 / 4])).params
        study.tell(trial, outcomes=[speed + gap, 2 * speed + i % 4 / 20])
    if hasattr(study, "forecast"):
        tables["params"]["gap"] = {"value": 0.5}
        study.configure(cmore.Problem.from_dict(tables))
    return study


def spectrum(water):
    return water * np.exp(-(np.linspace(-2, 2, 24) ** 2))


def laboratory(path):
    """Choices, a vector, two goals and batches; then a note, corrections, a withdrawn choice."""
    tables = {
        "params": {"ligand": {"choices": ["XPhos", "SPhos", "PPh3"]}, "heat": UNIT},
        "context": {"water": {"unit": "%"}, "spectrum": {"shape": [24]}},
        "outcomes": {"yield": {"goal": "maximize"}, "waste": {"goal": "minimize"}},
    }
    study = cmore.Study.create(path, cmore.Problem.from_dict(tables), batch_size=6, seed=0)
    contexts = [[water, spectrum(water)] for water in np.linspace(0, 1, 6)]
    for plate in ("first", "second"):
        for trial in study.ask_batch(contexts, request_id=plate):
            ligand, heat = trial.params
            study.tell(trial, outcomes=[heat + ligand / 4 - trial.context[0] / 2, heat**2])
    pending, _ = study.ask_batch(contexts[:2], hold={"ligand": "SPhos"}, shared=["heat"])
    study.amend(2, context={"water": 0.25, "spectrum": spectrum(0.25)}, note="a new lot")
    study.amend(pending, context={"water": 0.1})
    tables["params"]["ligand"] = {"choices": ["S-Phos", "dppf", "XPhos"]}
    study.configure(cmore.Problem.from_dict(tables), past={"S-Phos": "SPhos"})
    return study


MAKERS = {
    "v1-frames": frames,
    "v2-upgraded": upgraded,
    "v2-revised": revised,
    "v2-demonstrated": demonstrated,
    "v3-targets": targets,
    "v3-limits": limited,
    "v4-limits": limited,
    "v4-laboratory": laboratory,
}


def listed(values):
    return None if values is None else [None if math.isnan(v) else v for v in values.tolist()]


def contents(study):
    """What every release can read from a study, as JSON."""

    def of_trial(trial):
        told = [listed(getattr(trial, name, None)) for name in ("params", "asked", "outcomes")]
        flat = trial.context.ravel()  # a frame of 6 × 6 or one sensor, and then any others
        return [trial.status, trial.reward, *told, listed(np.append(flat[:36].sum(), flat[36:]))]

    notes = [getattr(trial, "note", None) for trial in study.trials()]
    return ({"notes": notes} if any(notes) else {}) | {
        "names": list(study.names),
        "status": study.status(),
        "trials": list(map(of_trial, study.trials())),
        "amendments": list(map(list, getattr(study, "amendments", list)())),
        "predict": study.predict(probe(study)).tolist(),
    }


def write(name):
    with tempfile.TemporaryDirectory() as folder:
        study = MAKERS[name](path := Path(folder) / "study.db")
        with closing(sqlite3.connect(path)) as db:
            assert name.startswith(f"v{db.execute('PRAGMA user_version').fetchone()[0]}-")
            db.execute("VACUUM")
        FOLDER.mkdir(exist_ok=True)
        (FOLDER / f"{name}.db.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        text = json.dumps(contents(study))
        (FOLDER / f"{name}.json").write_text(text + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(sys.argv[1])
