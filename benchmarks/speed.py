"""Time and memory, as ratios measured in one run on one thread.

python benchmarks/speed.py
"""

import time
import tracemalloc
from collections.abc import Callable
from multiprocessing import get_context
from typing import Any

import numpy as np

import cmore
from cmore._util.checks import Array
from cmore._util.threads import one_thread
from cmore.models import APG, NuclearNorm
from cmore.tasks import PlanarArm

N_ROLLOUTS = 250  # the window that the paper fits its model to


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def updates(
    n: int,
    batch_size: int = 50,
    zoom: tuple[int, int] = (1, 1),
    traced: tuple[int, ...] = (),
    **options: Any,
) -> tuple[Array, list[int]]:
    """The seconds of `n` updates on the planar arm, and the peak bytes of those `traced`."""
    task, rng, times, peaks = PlanarArm(), np.random.default_rng(0), [], []
    shape = (24 * zoom[0], 32 * zoom[1], 3)
    opt = cmore.CMORE(task.start.offset, 1, shape, batch_size=batch_size, seed=0, **options)
    for i in range(n):
        if i + 3 in traced:  # early enough to trace the state that the update replaces
            tracemalloc.start()
        seen = task.sample(batch_size, rng)
        frames = seen.contexts.repeat(zoom[0], 1).repeat(zoom[1], 2)
        if zoom != (1, 1):
            frames += rng.uniform(-0.1, 0.1, frames.shape)
        params = opt.ask(frames)
        rewards = task.rollout(params, seen.truth).rewards
        times.append(seconds(lambda data=(frames, params, rewards): opt.tell(*data)))
        if i in traced:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    return np.array(times), peaks


def by_cvxpy(theta: Array, c: Array, rewards: Array) -> None:
    import cvxpy as cp

    x = np.column_stack([theta, c, np.ones(N_ROLLOUTS)])
    H = cp.Variable((x.shape[1],) * 2, symmetric=True)
    loss = cp.sum_squares(cp.sum(cp.multiply(x @ H, x), axis=1) - rewards) / (2 * N_ROLLOUTS)
    penalty = 1e-4 / 2 * cp.sum_squares(H) + 1e-6 * cp.normNuc(H[32:-1, 32:-1])
    cp.Problem(cp.Minimize(loss + penalty), [H[:32, :32] << 0]).solve()


def cvxpy_within_a_minute(theta: Array, c: Array, rewards: Array) -> None:
    """Double the number of context variables until CVXPY's default solver needs over a minute."""
    for size in 25 * 2 ** np.arange(7):
        data = theta, c[:, :: c.shape[1] // size][:, :size], rewards
        process = get_context("fork").Process(target=by_cvxpy, args=data)
        taken = seconds(lambda process=process: (process.start(), process.join(60)))
        if process.exitcode != 0:
            process.kill()
            print(f"CVXPY, {size} context variables: not done in a minute")
            return
        ours = seconds(lambda data=data: NuclearNorm().fit(*data), 3)
        print(f"CVXPY, {size} context variables: {taken:.1f} s, {taken / ours:.0f} times ours")


def main() -> None:
    import cvxpy  # noqa: F401  (so that its import is not timed)

    task, rng = PlanarArm(), np.random.default_rng(0)
    seen = task.sample(N_ROLLOUTS, rng)
    theta, c = task.start.sample(seen.contexts, rng), seen.contexts.reshape(N_ROLLOUTS, -1)
    data = theta, c, task.rollout(theta, seen.truth).rewards

    apg = seconds(lambda: APG(steps=300, printed=True).fit(*data))
    print(f"300 dense APG steps: {apg:.1f} s")
    times, peaks = updates(1000, traced=(100, 990))
    early, late = np.median(times[20:90]), np.median(times[900:980])
    floor = seconds(
        lambda: (c[:50] @ c.T, np.linalg.eigh(c[:, :N_ROLLOUTS] @ c[:, :N_ROLLOUTS].T)), 30
    )
    for label, taken in {
        "default update (batch of 50)": np.median(times),
        "default update (batch of 250)": np.median(updates(20, N_ROLLOUTS)[0][5:]),
        "update with window=250": np.median(updates(30, window=N_ROLLOUTS)[0][10:]),
        "cold exact fit": seconds(lambda: NuclearNorm().fit(*data), 7),
    }.items():
        print(
            f"{label}: {taken * 1e3:.0f} ms, {apg / taken:.0f} times faster,",
            f"{taken / floor:.1f} floors",
        )
    print(f"floor (one Gram update and one eigendecomposition): {floor * 1e3:.1f} ms")
    print(
        "late over early in 1,000 updates:",
        f"time {late / early:.2f}, memory {peaks[1] / peaks[0]:.2f}",
    )

    small = np.median(updates(30)[0][10:])
    times, peaks = updates(35, zoom=(2, 5), traced=(34,))
    print(
        f"ten times the pixels: {np.median(times[10:30]) / small:.1f} times the time,",
        f"{peaks[0] / 2**20:.0f} MiB",
    )
    cvxpy_within_a_minute(*data)


if __name__ == "__main__":
    with one_thread():
        main()
