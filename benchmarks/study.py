"""What a study's calls cost as it grows and is shared, and how large its file is.

python benchmarks/study.py [tell] [beside] [shell] [size]
"""

import compileall
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import cmore
from cmore.tasks import PlanarArm

GLUE = Path(__file__).parent.parent / "examples/glue.toml"
MIXING = np.random.default_rng(0).normal(size=(6, 6))  # from parameters to outcomes


def medians(calls: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The calls take turns, so that a busy machine slows them all alike."""
    times: dict[str, list[float]] = {label: [] for label in calls}
    for _ in range(repeats):
        for label, call in calls.items():
            began = time.perf_counter()
            own = call()
            times[label].append(own if isinstance(own, float) else time.perf_counter() - began)
    return {label: float(np.median(taken)) for label, taken in times.items()}


def show(times: dict[str, float]) -> None:
    first = next(iter(times))
    for label, taken in times.items():
        print(f"{label}: {taken * 1e3:.1f} ms, {taken / times[first]:.2f} times {first}")


def grown(study: cmore.Study, n: int) -> cmore.Study:
    """The study with its trials and its history repeated up to `n` trials, as if learned from.

    Making 25,000 updates would take minutes and leave the same rows. The optimiser is told that it
    has made them, so that it goes on adding to the history's end.
    """
    from cmore.study.learning.learner import Learner
    from cmore.study.store.database import transaction

    learner = Learner.load(study.path, None)
    copies, used, updates = n // learner.used, learner.used, learner.updates
    assert used == learner.snapshot.asked
    numbered = {  # each table's columns that count trials or updates, and how far they reach
        "trials": (["id"], used),
        "provenance": (["trial"], used),
        "results": (["trial", "position"], used),
        "history": (["number"], updates),
    }
    with transaction(study.path, write=True) as db:
        for table, (keys, step) in numbered.items():
            names = [row[1] for row in db.execute(f"PRAGMA table_info({table})")]
            columns = ", ".join(f"{name} + :by" if name in keys else name for name in names)
            query = f"INSERT INTO {table} SELECT {columns} FROM {table} WHERE {keys[0]} <= :step"
            db.executemany(query, [{"by": k * step, "step": step} for k in range(1, copies)])
        learner.used = learner.optimizer._used = copies * used
        learner.updates = learner.optimizer._updates = copies * updates
        learner.save(db, learner.files())
    return study


def rollout(study: cmore.Study, rng: np.random.Generator) -> float:
    """Ask and tell once, and return how long the `tell` took."""
    trial = study.ask(rng.uniform(-1, 1, 2))
    reward = -np.sum((trial.params - trial.context.sum()) ** 2) + 0.1 * rng.normal()
    began = time.perf_counter()
    study.tell(trial, reward)
    return time.perf_counter() - began


def tell(folder: Path) -> None:
    """An updating `tell` with a batch of 2."""
    rng, small = np.random.default_rng(0), folder / "small.db"
    study = cmore.Study.create(small, cmore.CMORE(np.zeros(3), 1, 2, batch_size=2, seed=0))
    for _ in range(500):
        rollout(study, rng)
    (large := folder / "large.db").write_bytes(small.read_bytes())
    studies = {"tell at 500": study, "tell at 50,000": grown(cmore.Study(large), 50_000)}
    pair = lambda study: (rollout(study, rng), rollout(study, rng))[1]  # noqa: E731
    show(medians({label: partial(pair, each) for label, each in studies.items()}, 50))


def beside(folder: Path) -> None:
    """`ask` while another process makes an update that takes seconds, and while it is idle."""
    rng, size = np.random.default_rng(0), 1000
    start = cmore.CMORE(np.zeros(32), 1, 200, batch_size=size, seed=0)
    study = cmore.Study.create(folder / "shared.db", start)
    log = zip(*(rng.normal(size=(size - 1, *n)) for n in ((200,), (32,), ())), strict=True)
    study.add(log)
    context = rng.normal(size=200)

    def asks(going: Callable[[int], bool]) -> list[float]:
        times: list[float] = []
        while going(len(times)):
            began = time.perf_counter()
            study.ask(context)
            times.append(time.perf_counter() - began)
            time.sleep(0.02)
        return times

    asks(lambda n: n < 100)
    idle = asks(lambda n: n < 50)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:  # cores may share
        crowded = asks(lambda n: n < 50)
        other.kill()
    worker = multiprocessing.Process(target=study.tell, args=(study.ask(context).id, 0.0))
    began = time.perf_counter()
    worker.start()
    busy = asks(lambda n: worker.is_alive())
    print(f"the update took {time.perf_counter() - began:.1f} s; the slowest ask {max(busy):.3f} s")
    assert study.status()["updates"] == 1
    runs = {"ask alone": idle, "beside any busy process": crowded, "beside an update": busy}
    show({label: float(np.median(times)) for label, times in runs.items()})


def arm(path: Path, kind: type, n: int) -> cmore.Study:
    """A study of `n` planar-arm rollouts with 8-bit frames."""
    task, rng = PlanarArm(uint8=True), np.random.default_rng(0)
    study = cmore.Study.create(path, kind.from_policy(task.start, batch_size=50, seed=0))
    for _ in range(n // 50):
        seen = task.sample(50, rng)
        params = study.policy.sample(seen.contexts, rng)
        study.add(zip(seen.contexts, params, task.rollout(params, seen.truth).rewards, strict=True))
    return study


def limited_problem() -> cmore.Problem:
    """Six parameters in steps, three targets and three limits."""
    params = {f"p{i}": {"low": -1, "high": 1, "start": 0, "step": 0.01} for i in range(6)}
    outcomes = {f"y{i}": {"target": 0.5, "tolerance": 0.1} for i in range(3)}
    outcomes |= {f"y{i}": {"max": 1.5} for i in range(3, 6)}
    tables = {"params": params, "context": {"load": {}}, "outcomes": outcomes}
    return cmore.Problem.from_dict(tables)


def limited_outcomes(params: Sequence[float], load: float, rng: np.random.Generator) -> list[float]:
    """What a linear machine for that problem measures."""
    return (MIXING @ params + 0.2 * load + rng.normal(0, 0.01, 6)).tolist()


def limited(path: Path) -> cmore.Study:
    """A study of it after 60 rollouts."""
    study = cmore.Study.create(path, limited_problem(), seed=0, batch_size=10)
    rng = np.random.default_rng(0)
    for load in rng.uniform(0, 1, 60):
        trial = study.ask([load])
        study.tell(trial, outcomes=limited_outcomes(trial.params, load, rng))
    return study


def shell(folder: Path) -> None:
    """A whole `cmore ask` process."""
    compileall.compile_dir(Path(cmore.__file__).parent, quiet=1)  # as pip does when it installs
    rng, frame = np.random.default_rng(0), folder / "frame.png"
    Image.fromarray(PlanarArm(uint8=True).sample(1, rng).contexts[0]).save(frame)
    small = arm(folder / "500.db", cmore.CMORE, 500)
    (large := folder / "50000.db").write_bytes(small.path.read_bytes())
    glue = cmore.Study.create(folder / "glue.db", cmore.Problem.load(GLUE), seed=0)
    glue.add(([rng.uniform(15, 35), "abs"], [p, 3, 0.4], p) for p in rng.uniform(1, 3, 100))
    ask = [Path(sys.executable).with_name("cmore"), "ask"]
    lines = {
        "import numpy": [sys.executable, "-c", "import numpy"],
        "CMORE, frame, 500 trials": [*ask, small.path, frame],
        "CMORE, frame, 50,000 trials": [*ask, grown(cmore.Study(large), 50_000).path, frame],
        "GlobalCMORE, frame": [*ask, arm(folder / "g.db", cmore.GlobalCMORE, 100).path, frame],
        "GlobalCMORE, by names": [*ask, glue.path, "--context=temperature=21,material=abs"],
        "GlobalCMORE, 6 outcomes": [*ask, limited(folder / "l.db").path, "--context=0.5"],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    show(medians({label: partial(run, line) for label, line in lines.items()}, 20))


def size(folder: Path) -> None:
    """The file's growth with each trial."""
    rng = np.random.default_rng(0)
    for shape, n in (((24, 32, 3), 200), ((480, 640, 3), 20)):
        params = {f"p{i}": {"low": 0, "high": 1} for i in range(32)}
        tables = {"params": params, "context": {"frame": {"shape": shape}, "load": {}}}
        study = cmore.Study.create(folder / f"{n}.db", cmore.Problem.from_dict(tables))
        before = study.path.stat().st_size
        for _ in range(n):
            study.ask([rng.integers(0, 256, shape, np.uint8), rng.random()])
        each, raw = (study.path.stat().st_size - before) / n, np.prod(shape) + 8 * 33
        print(f"{shape} and a sensor: {each:,.0f} bytes a trial, {each / raw:.2f} times the data")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["tell", "beside", "shell", "size"]:
        with tempfile.TemporaryDirectory() as name:
            globals()[part](Path(name))
