"""Run an optimiser on a machine, one rollout at a time, and cache the runs."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from harness import code_version, seed_range, seeded_parser, trials

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream
from outcome_machines.base import Machine

PEER = "BoTorch"


class Learner(Protocol):
    def ask(self, context: Array, /) -> Array: ...

    def tell(self, context: Array, params: Array, reward: Any, outcomes: Any, /) -> None: ...

    def predict(self, contexts: Array, /) -> Array: ...


@dataclass(frozen=True)
class Progress:
    """The rollouts so far, without their noise, and the CPU seconds spent in `ask` and `tell`."""

    contexts: Array
    ages: Array
    outcomes: Array
    seconds: float


def global_cmore(machine: Machine, seed: int, declared: bool) -> cmore.GlobalCMORE:
    """As a problem file would start it, with the limits or targets if they are `declared`."""
    options = {"outcomes": [o.declaration() for o in machine.outcomes]} if declared else {}
    sigma, n_contexts = np.ptp(machine.bounds, axis=1) / 4, len(machine.contexts)
    return cmore.GlobalCMORE(
        machine.start, sigma, n_contexts, bounds=machine.bounds, seed=seed, **options
    )


def train(
    learner: Learner,
    machine: Machine,
    seed: int,
    counts: Sequence[int],
    told: Callable[[float, Array, Array], tuple],
    at_once: int = 1,
) -> Iterator[Progress]:
    """Pause after each of `counts` rollouts. Every learner meets the same contexts and noise.

    `told(reward, outcomes, context)` gives the reward and the outcomes that the learner hears, from
    the noisy measurements. So many rollouts are asked for `at_once`, before any of them is told.
    """
    n, (low, high) = counts[-1], np.transpose(machine.contexts)
    contexts = stream(seed, f"contexts {machine.name}").uniform(low, high, (n, len(low)))
    scales = [machine.reward_noise or 0, *(outcome.noise for outcome in machine.outcomes)]
    noise = stream(seed, f"noise {machine.name}").normal(0, scales, (n, len(scales)))
    ages, outcomes, seconds = np.arange(1, n + 1) / n, np.empty_like(noise[:, 1:]), 0.0
    for i, context in enumerate(contexts):
        began = time.process_time()
        if i % at_once == 0:
            plate = (
                learner.ask(contexts[i : i + at_once]) if at_once > 1 else [learner.ask(context)]
            )
        params = plate[i % at_once]
        seconds += time.process_time() - began
        (reward,), (outcomes[i],) = machine.run(params, context[None], ages[i])
        heard = told(reward + noise[i, 0], outcomes[i] + noise[i, 1:], context)
        began = time.process_time()
        learner.tell(context, params, *heard)
        seconds += time.process_time() - began
        if (done := i + 1) in counts:
            yield Progress(contexts[:done], ages[:done], outcomes[:done], seconds)


def command_line(
    description: str,
    run: Callable[..., dict],
    methods: Sequence[str],
    sets: dict[str, dict[str, Machine]],
) -> dict[str, dict[str, list[dict]]]:
    """Make the runs that the command line picks: for each method and machine, one a seed.

    The library's runs are cached by its source. The peer's take long and do not depend on that, so
    they are cached by the machine alone.
    """
    machines = {name: machine for chosen in sets.values() for name, machine in chosen.items()}
    parser = seeded_parser(description, seeds=5)
    parser.add_argument("set", choices=list(sets))
    parser.add_argument("methods", nargs="*", help=f"of {', '.join(methods)}; the first by default")
    parser.add_argument("--only", nargs="+", choices=list(machines))
    parser.add_argument("--variant", nargs="+", default=[], help="as in scorecard.py")
    given = parser.parse_args()
    if unknown := set(given.methods) - set(methods):
        parser.error(f"expected methods of {', '.join(methods)}, got {', '.join(unknown)}")
    names, seeds, results = given.only or list(sets[given.set]), seed_range(given), {}
    library = code_version(*given.variant)
    warnings.simplefilter("ignore")
    for method in given.methods or methods[:1]:
        results[method] = {}
        for name in names:
            version = machines[name].version if method == PEER else library
            cases = [(method, name, seed, *given.variant) for seed in seeds]
            results[method][name] = list(trials(run, cases, version).values())
    return results
