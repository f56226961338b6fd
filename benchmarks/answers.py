"""How often the three answers of `cmore status` are right, where the truth is known.

    python benchmarks/answers.py [--seeds 1] [--workshop]

Each problem of machines.py is run with `GlobalCMORE` and with `CMORE`, and answered at each budget.
In two controls no progress is possible: rewards of pure noise, to half of which the context adds,
and a start that is already the best, where rewards rise only because exploration narrows.
`--workshop` takes the problems and seeds on which the answers were tuned.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import trials
from machine_task import MachineTask
from machines import MACHINES
from workshop import PROBLEMS, Workshop

import cmore
from cmore._util.checks import Array
from cmore.answers.sample import MIN_LATEST, window_sizes
from cmore.answers.stopping import LITTLE
from cmore.answers.study_view import StudyView
from cmore.answers.summary import Answers, answer
from cmore.policy.base import spreads

METHODS = {"GlobalCMORE": {}, "CMORE": {"batch_size": 10}}  # 50 would learn nothing by 20
BUDGETS = {"real": (20, 50, 100, 300), "noise": (20, 50, 100), "best": (20, 50)}


class Machine(MachineTask):
    def mean(self, params: Array, contexts: Array) -> Array:
        """The reward with no noise."""
        return self.machine.reward(params, contexts)


class Tuning(Workshop):
    def mean(self, params: Array, contexts: Array) -> Array:
        return 0.3 * self._gap * contexts @ self._tilt - self._loss(params, contexts)

    def gap(self) -> float:
        return self._gap


def answered(kind: str, method: str, task: Any) -> Iterator[tuple[Answers, Any, Array]]:
    """At each budget: the answers, the policy, and the contexts so far."""
    start, rng = task.start, task.stream(f"control of {method}")
    optimizer = getattr(cmore, method).from_policy(start, seed=task.seed, **METHODS[method])
    contexts = task.sample(BUDGETS[kind][-1], task.stream("training")).truth
    luck = rng.integers(2) * 2 * contexts[:, 0] / contexts[:, 0].std()
    tried, rewards = [], []
    for n, context in enumerate(contexts, 1):
        tried.append(optimizer.ask(context))
        if kind == "real":
            reward = task.rollout(tried[-1][None], context[None]).rewards[0]
        elif kind == "noise":
            reward = luck[n - 1] + rng.normal()
        else:
            away = (tried[-1] - start.offset) / spreads(start)
            reward = luck[n - 1] + rng.normal(0, 0.1) - np.mean(away**2)
        rewards.append(reward)
        optimizer.tell(context, tried[-1], reward)
        if n in BUDGETS[kind]:
            plain, policy = cmore.Problem.plain(start.n_params, len(context)), optimizer.policy
            told = np.arange(1, n + 1), np.array(rewards), lambda i: (contexts[i], tried[i])
            yield answer(StudyView(plain, policy, start, *told)), policy, contexts[:n]


def statements(task: Any, answers: Answers, policy: Any, seen: Array) -> list[tuple[str, bool]]:
    """Each statement that was made, and whether it is true."""

    def levels(contexts: Array) -> list[float]:
        return [task.mean(p.predict(contexts), contexts).mean() for p in (task.start, policy)]

    learning, settings, stopping = answers.learning, answers.settings, answers.stopping
    gain, gap = np.diff(levels(task.scored))[0], task.gap()
    start, now = levels(seen[-max(MIN_LATEST, window_sizes(len(seen))[1]) :])
    verdicts = {
        "better": gain > 0,
        "worse": gain < 0,
        "stop": gap - gain < LITTLE * gap,
        "continue": gap - gain >= LITTLE * gap,
    }
    made = [
        (f'"{v}" is true', verdicts[v])
        for v in (learning.verdict, stopping.verdict)
        if v in verdicts
    ]
    if gain > gap / 2:
        made.append(
            ('a gain of over half the gap is called "better"', learning.verdict == "better")
        )
    ranges = [
        ("the expected reward", learning.now, now),
        ("the change from the start", learning.change, now - start),
        ("what is left to gain", stopping.remaining, gap - gain),
    ]
    for row in (row for table in settings.tables for row in table.rows):
        pair = (
            np.array([[*each.values()]]) for each in (row.params, settings.typical | row.context)
        )
        ranges.append(("a setting's reward", row.reward, task.mean(*pair)[0]))
    made += [(f"the range holds {what}", e.low <= x <= e.high) for what, e, x in ranges if e]
    return [(what, bool(is_true)) for what, is_true in made]


def checked(kind: str, method: str, name: str, seed: int) -> list[list[tuple[str, bool]]]:
    """For each budget, what was stated and whether that held."""
    task = (Machine if name in MACHINES else Tuning)(name, seed)
    if kind == "real":
        return [statements(task, *each) for each in answered(kind, method, task)]
    what = "on pure noise" if kind == "noise" else "from a start that is the best"
    verdicts = (answers.learning.verdict for answers, *_ in answered(kind, method, task))
    return [[(f'"better" is falsely claimed {what}', verdict == "better")] for verdict in verdicts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--workshop", action="store_true")
    given = parser.parse_args()
    names, first = (PROBLEMS, 100) if given.workshop else (MACHINES, 0)
    seeds, budgets = range(first, first + given.seeds), BUDGETS["real"]
    cases = [(k, m, name, s) for k in BUDGETS for m in METHODS for name in names for s in seeds]
    tally = defaultdict(lambda: {n: [] for n in budgets})
    for results in trials(checked, cases).values():
        for n, made in zip(budgets, results, strict=False):
            for what, held in made:
                tally[what][n].append(held)
    print("| how often |", " | ".join(f"at {n}" for n in budgets), "| in all |")
    print("| --- " * (len(budgets) + 2) + "|")
    for what, by_budget in sorted(tally.items()):
        cells = [f"{sum(held)} of {len(held)}" if held else "" for held in by_budget.values()]
        share = np.concatenate([*by_budget.values()]).mean()
        print(f"| {what} |", " | ".join(cells), f"| {share:.0%} |")


if __name__ == "__main__":
    main()
