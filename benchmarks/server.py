"""How fast `cmore serve` answers an `ask`, alone and under 16 clients with updates running.

python benchmarks/server.py [--seconds 30] [--limits] [--memory]

The machine is the glue dispenser, or with --limits one with three targets and three limits, whose
every `ask` solves a constrained problem.

Everything is on the loopback. A client is a machine whose rollouts take half a second on average,
so 16 of them tell about 30 results a second. A last, shorter phase leaves out the rollouts' time,
to find the most that the server can take. Memory is read from /proc, so it needs Linux.
With --memory nothing is timed: it gives the memory as each child process comes into use.
"""

import argparse
import compileall
import http.client
import json
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from glue import cost
from study import GLUE, grown, limited_outcomes, limited_problem

import cmore

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from serving import TOKEN, served, wait_until

CLIENTS = 16
ROLLOUT_SECONDS = 0.5  # on average; exponential, so that clients collide as often as chance has it
MAX_SECONDS = 40.0  # of load for each study, which keeps a whole run under three minutes
MAX_ROLLOUTS = 500  # of one client in one phase
IDLE_ASKS = 200
SHELL_ASKS = 10
MEMORY_TRIALS = 40  # enough for updates and answers, whose libraries take most of the memory
SIZES = (500, 50_000)


class Dispenser:
    """A simulated machine: its problem, a random context, and the fields of a `tell`."""

    problem = cmore.Problem.load(GLUE)

    def context(self, rng: np.random.Generator) -> dict[str, Any]:
        return {"temperature": rng.uniform(15, 35), "material": str(rng.choice(["pla", "abs"]))}

    def result(self, named: dict, context: dict, rng: np.random.Generator) -> dict[str, Any]:
        return {"reward": cost(**named, **context) + rng.normal(0, 0.05)}


class Limited:
    """The same for the machine with targets and limits."""

    problem = limited_problem()

    def context(self, rng: np.random.Generator) -> dict[str, Any]:
        return {"load": rng.uniform(0, 1)}

    def result(self, named: dict, context: dict, rng: np.random.Generator) -> dict[str, Any]:
        return {"outcomes": limited_outcomes(list(named.values()), context["load"], rng)}


Machine = Dispenser | Limited


class Client:
    """A machine on a connection of its own. `http.client` adds the least time."""

    def __init__(self, machine: Machine, url: str, seed: int) -> None:
        self.machine = machine
        self.connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
        self.rng = np.random.default_rng(seed)

    def call(self, op: str, **fields: Any) -> dict[str, Any]:
        headers = {"Authorization": f"Bearer {TOKEN}"}
        self.connection.request("POST", f"/api/{op}", json.dumps(fields).encode(), headers)
        response = self.connection.getresponse()
        reply = json.load(response)
        assert response.status == 200, reply
        return reply

    def ask(self) -> tuple[float, dict[str, Any]]:
        """How long the `ask` took, and what to tell."""
        context, began = self.machine.context(self.rng), time.perf_counter()
        reply = self.call("ask", context=context, request_id=uuid.uuid4().hex)
        taken = time.perf_counter() - began
        result = self.machine.result(reply["named"], context, self.rng)
        return taken, {"trial": reply["trial"], **result}

    def run(self, seconds: float, pace: float) -> list[float]:
        """Ask and tell for so long, and return how long each `ask` took."""
        times, end = [], time.monotonic() + seconds
        with closing(self.connection):
            time.sleep(self.rng.uniform(0, pace))
            while time.monotonic() < end and len(times) < MAX_ROLLOUTS:
                taken, result = self.ask()
                times.append(taken)
                time.sleep(self.rng.exponential(pace) / 2)
                self.call("tell", **result)
                time.sleep(self.rng.exponential(pace) / 2)
        return times


def studies(machine: Machine, folder: Path) -> dict[int, cmore.Study]:
    """GlobalCMORE after 500 rollouts, and the same with its trials repeated up to 50,000."""
    rng, small = np.random.default_rng(0), folder / "small.db"
    study = cmore.Study.create(small, machine.problem, batch_size=20, seed=0)
    for _ in range(SIZES[0]):
        trial = study.ask(context := machine.context(rng))
        study.tell(trial, **machine.result(trial.named, context, rng))
    (large := folder / "large.db").write_bytes(small.read_bytes())
    return dict(zip(SIZES, [study, grown(cmore.Study(large), SIZES[1])], strict=True))


def load(machine: Machine, url: str, seconds: float, pace: float, seed: int) -> np.ndarray:
    clients = [Client(machine, url, seed * CLIENTS + i) for i in range(CLIENTS)]
    with ThreadPoolExecutor(CLIENTS) as pool:
        return np.concatenate(list(pool.map(lambda each: each.run(seconds, pace), clients)))


def megabytes(pid: int) -> tuple[float, float]:
    """The resident memory of a process, and of its children together."""

    def resident(each: object) -> float:
        status = Path(f"/proc/{each}/status").read_text()
        return int(status.partition("VmRSS:")[2].split()[0]) / 1000

    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return resident(pid), sum(resident(child) for f in lists for child in f.read_text().split())


def shell_ask(study: cmore.Study, context: dict[str, Any]) -> float:
    values = ",".join(map(str, context.values()))
    line = [sys.executable, "-m", "cmore", "ask", study.path, f"--context={values}"]
    began = time.perf_counter()
    subprocess.run(line, check=True, capture_output=True)
    return time.perf_counter() - began


def measure(machine: Machine, size: int, study: cmore.Study, seconds: float) -> tuple[float, float]:
    """Print one study's figures, and return its idle median and its 99th percentile under load."""
    with served(study.path) as server:
        load(machine, server.url, 3, ROLLOUT_SECONDS, 0)  # the first updates import SciPy
        time.sleep(2)
        alone, idle, shell = Client(machine, server.url, 0), [], []
        for _ in range(SHELL_ASKS):  # in turns, so that a busy machine slows both alike
            shell.append(shell_ask(study, machine.context(alone.rng)))
            idle += [alone.ask()[0] for _ in range(IDLE_ASKS // SHELL_ASKS)]
        before, memory = study.status(), [megabytes(server.process.pid)]
        busy = load(machine, server.url, seconds, ROLLOUT_SECONDS, 1)
        updates = study.status()["updates"] - before["updates"]
        memory.append(megabytes(server.process.pid))
        began, flat_out = time.perf_counter(), load(machine, server.url, seconds / 3, 0.0, 2)
        rate = len(flat_out) / (time.perf_counter() - began)
        memory.append(megabytes(server.process.pid))
    median, tail = float(np.median(idle)), float(np.percentile(busy, 99))
    print(f"{size:,} trials")
    print(f"  idle: median {median * 1e3:.1f} ms, {np.median(shell) / median:.1f} times faster")
    print(f"    than a shell ask ({np.median(shell) * 1e3:.0f} ms)")
    for label, times in (
        (f"{updates} updates", busy),
        (f"no pause, {rate:.0f} a second", flat_out),
    ):
        middle, high = np.percentile(times, [50, 99])
        print(
            f"  {CLIENTS} clients, {len(times):,} rollouts, {label}: median {middle * 1e3:.1f} ms,"
        )
        print(f"    99th percentile {high * 1e3:.1f} ms, {high / median:.1f} times the idle median")
    for label, sizes in zip(("server", "its updates"), zip(*memory, strict=True), strict=True):
        print(f"  memory of {label}, after each phase: {', '.join(f'{s:.0f}' for s in sizes)} MB")
    return median, tail


def measure_memory(machine: Machine, folder: Path) -> None:
    """Print the memory with machines alone, and then with every part of the page in use."""
    study = cmore.Study.create(folder / "s.db", machine.problem, batch_size=MEMORY_TRIALS, seed=0)
    with served(study.path) as server:
        client = Client(machine, server.url, 0)
        for _ in range(MEMORY_TRIALS):
            client.call("tell", **client.ask()[1])
        wait_until(lambda: study.status()["updates"])
        for label, paths in {
            "ask, tell and updates": [],
            "and status, Watch and a download": [
                "/api/status",
                "/page/answers",
                "/api/download/trials.csv",
            ],
        }.items():
            for path in paths:
                server.client.get(path).raise_for_status()
            own, others = megabytes(server.process.pid)
            print(f"{label}: {own + others:.0f} MB, of which the main process has {own:.0f}")


if __name__ == "__main__":
    compileall.compile_dir(Path(cmore.__file__).parent, quiet=1)  # as pip does when it installs
    parser = argparse.ArgumentParser()
    parser.add_argument("--seconds", type=float, default=30.0, help="of load for each study")
    parser.add_argument("--limits", action="store_true")
    parser.add_argument("--memory", action="store_true")
    options = parser.parse_args()
    chosen = Limited() if options.limits else Dispenser()
    duration = min(options.seconds, MAX_SECONDS)
    with tempfile.TemporaryDirectory() as name:
        if options.memory:
            measure_memory(chosen, Path(name))
            sys.exit()
        pairs = studies(chosen, Path(name)).items()
        small, large = (measure(chosen, *pair, duration) for pair in pairs)
    ratios = np.divide(large, small)
    print(f"large over small: idle median {ratios[0]:.2f}, 99th percentile {ratios[1]:.2f}")
