"""Camera policies on Meta-World, when the camera is bumped, an object is missing, and so on.

    python benchmarks/bumps.py bumps|views|demos|moves [--only TASK ...] [--seeds 3]

`bumps` disturbs the frames of a trained policy. `views` learns pick-place from one or two cameras,
and `demos` from demonstrations. `moves` goes on learning after the camera has been turned or
exchanged. `benchmarks/cells.py` has the tasks.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
from ablations import applied
from cells import N_TRAINING, STROKES, Cell
from harness import code_version, seed_range, seeded_parser, trials

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream

TRIALS = 100
TASKS = ("pick-place", *STROKES)
VIEWS = {
    "one": ["corner2"],
    "two": ["corner2", "corner3"],
    "depth": ["corner2", "corner2 depth"],
}
DEMO_NOISE = 0.3  # cm
HAND = (224, 172, 138)  # the colour of what covers an object
Frames = Callable[[int], object]


def begun(cell: Cell, shape: object, seed: int) -> cmore.GlobalCMORE:
    mean, sigma = cell.contexts.mean(axis=0), np.maximum(np.ptp(cell.contexts, axis=0) / 4, 1)
    return cmore.GlobalCMORE(mean, sigma, shape, seed=seed, outcomes=offsets(cell))


def offsets(cell: Cell) -> list[dict[str, float]]:
    return [{"target": 0, "tolerance": 1}] * cell.contexts.shape[1]


def practise(optimizer: cmore.GlobalCMORE, cell: Cell, frames: Frames, n: int, seed: int) -> float:
    """Run `n` more trials. Returns the optimiser's milliseconds for each."""
    seconds = 0.0
    for row in stream(seed, "training", optimizer.rollouts).integers(N_TRAINING, size=n):
        seconds -= time.process_time()
        params = optimizer.ask(frames(row))
        seconds += time.process_time()
        outcomes = cell.episode(row, params)[1]
        seconds -= time.process_time()
        optimizer.tell(frames(row), params, outcomes=outcomes)
        seconds += time.process_time()
    return 1000 * seconds / n


def success(optimizer: cmore.GlobalCMORE, cell: Cell, frames: Frames) -> float:
    rows = range(N_TRAINING, len(cell.contexts))
    return float(np.mean([cell.episode(row, optimizer.predict(frames(row)))[0] for row in rows]))


def flagged(optimizer: cmore.GlobalCMORE, frames: Array) -> float:
    """The share of frames for which the policy says that it cannot rely on the camera."""
    return float(np.mean(["rely on" in (optimizer.forecast(each).reason or "") for each in frames]))


def bumps(name: str, seed: int) -> dict[str, float]:
    cell = Cell(name)
    frames = cell.frames(cell.camera)
    optimizer, test = begun(cell, frames.shape[1:], seed), frames[N_TRAINING:]
    found = {"ms a trial": practise(optimizer, cell, frames.__getitem__, TRIALS, seed)}
    disturbed = {
        "as trained": test,
        "shifted": np.pad(test, ((0, 0), (0, 0), (4, 0), (0, 0)), "edge")[:, :, :-4],
        "1°": cell.frames(cell.camera, 1),
        "3°": cell.frames(cell.camera, 3),
        "dim": np.rint(0.6 * test).astype(np.uint8),
    }
    for key, own in disturbed.items():
        found[key] = success(optimizer, cell, lambda row, own=own: own[row - N_TRAINING])
    covered, (rows, columns) = test.copy(), np.indices(test.shape[1:3])
    for row, frame in enumerate(covered, N_TRAINING):
        x, y = cell.pixel(row)
        frame[np.hypot(columns - x, rows - y) < (6 if cell.stroke is None else 16)] = HAND
    unreadable = {
        "flags: ordinary": test,
        "disturbed": np.concatenate(list(disturbed.values())[1:])[::2],
        "missing": cell.frames(cell.camera, empty=True),
        "covered": covered,
        "black, BGR, flipped": np.concatenate([0 * test, test[..., ::-1], test[:, ::-1]])[::5],
    }
    return found | {key: flagged(optimizer, own) for key, own in unreadable.items()}


def views(name: str, seed: int) -> dict[str, float]:
    cell = Cell("pick-place")
    cameras = {camera: cell.frames(camera) for camera in VIEWS[name]}

    def frames(row: int) -> dict[str, Array]:
        return {camera: own[row] for camera, own in cameras.items()}

    optimizer, found = begun(cell, {key: own.shape for key, own in frames(0).items()}, seed), {}
    for count in (50, 100):
        found["ms a trial"] = practise(optimizer, cell, frames, 50, seed)
        found[f"after {count}"] = success(optimizer, cell, frames)
    return found


def demos(name: str, seed: int) -> dict[str, float]:
    cell, rng = Cell("pick-place"), stream(seed, "demonstrations")
    frames, rows = cell.frames(cell.camera), rng.choice(N_TRAINING, int(name), replace=False)
    start = cmore.imitate(frames[rows], rng.normal(cell.contexts[rows], DEMO_NOISE))
    optimizer = cmore.GlobalCMORE.from_policy(start, seed=seed, outcomes=offsets(cell))
    found = {"alone": success(optimizer, cell, frames.__getitem__)}
    practise(optimizer, cell, frames.__getitem__, 50, seed)
    return found | {"50 trials later": success(optimizer, cell, frames.__getitem__)}


def moves(name: str, seed: int) -> dict[str, float]:
    """After 100 trials the camera is exchanged for `corner3`, or for the button `corner2`."""
    cell = Cell(name)
    before = cell.frames(cell.camera)
    after = cell.frames("corner2" if cell.camera == "corner3" else "corner3").__getitem__
    optimizer, fresh = (begun(cell, before.shape[1:], seed) for _ in range(2))
    practise(optimizer, cell, before.__getitem__, TRIALS, seed)
    found = {}
    for count in (25, 50, 75):
        for key, own in (("going on", optimizer), ("afresh", fresh)):
            practise(own, cell, after, 25, seed)
            found[f"{key}, {count}"] = success(own, cell, after)
    return found


def run(kind: str, name: str, variant: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    with applied(variant.split()):
        return globals()[kind](name, seed)


if __name__ == "__main__":
    names = {"bumps": TASKS, "views": [*VIEWS], "demos": ["10", "15"], "moves": TASKS[:2]}
    parser = seeded_parser(__doc__, seeds=3)
    parser.add_argument("kind", choices=names)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--variant", default="", help="as in ablations.py")
    given = parser.parse_args()
    for name in given.only or names[given.kind]:
        cases = [(given.kind, name, given.variant, seed) for seed in seed_range(given)]
        runs = list(trials(run, cases, code_version()).values())
        columns = {key: [each[key] for each in runs] for key in runs[0]}
        cells = (f"{k} {np.mean(v):.2f} ({min(v):.2f} to {max(v):.2f})" for k, v in columns.items())
        print(f"{name}: {'; '.join(cells)}", flush=True)
