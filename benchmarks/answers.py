"""How often the three answers of `cmore status` are right, where the truth is known.

    python benchmarks/answers.py [rewards] [controls] [targets] [limits] [logs] [--tuning]

`rewards` runs each problem of machines.py with `GlobalCMORE` and with `CMORE`, and answers at each
budget. In the `controls` no progress is possible: rewards of pure noise, to half of which the
context adds, and a start that is already the best, where rewards rise only because exploration
narrows. `targets` and `limits` run `GlobalCMORE` on the machines of docs/tasks.md. `logs` have
14 × 4 choices, and an effect of 0.3 times the noise or none. `--tuning` takes the problems on which
the answers were tuned; use it with `--first-seed 100`.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from answer_views import HOT, LOG_PROBLEM, LOG_START, choice_log, view_of
from harness import code_version, seed_range, seeded_parser, trials
from machine_task import MachineTask
from machines import MACHINES
from outcome_machines import limits_held_out, limits_tuning, targets_held_out, targets_tuning
from outcome_machines.base import Machine
from workshop import PROBLEMS, Workshop

import cmore
from cmore._util.checks import Array
from cmore._util.streams import stream
from cmore.answers import Answers, answer
from cmore.answers.sample import MIN_LATEST, window_sizes
from cmore.answers.stopping import SMALL_COST, SMALL_SHARE
from cmore.policy.base import Policy, spreads

METHODS = {"GlobalCMORE": {}, "CMORE": {"batch_size": 10}}  # 50 would learn nothing by 20
BUDGETS = {
    "rewards": (20, 50, 100, 300),
    "noise": (20, 50, 100),
    "best": (20, 50),
    "targets": (20, 50),
    "limits": (20, 50, 100),
    "logs": (1000, 4000),
}
LOGS_PER_SEED = 5  # with an effect, and as many without
NOISE_DRAWS = 500  # which give an expected cost to about 2%
LOG_EFFECT = 3.0  # of the heat, from its start to its highest
OUTCOME_SETS = {  # held out, and for tuning
    "targets": (targets_held_out.MACHINES, targets_tuning.MACHINES),
    "limits": (limits_held_out.MACHINES, limits_tuning.MACHINES),
}

Statements = list[tuple[str, bool]]


class HeldOut(MachineTask):
    def mean(self, params: Array, contexts: Array) -> Array:
        """The reward with no noise."""
        return self.machine.reward(params, contexts)


class Tuning(Workshop):
    def mean(self, params: Array, contexts: Array) -> Array:
        return 0.3 * self._gap * contexts @ self._tilt - self._loss(params, contexts)

    def gap(self) -> float:
        return self._gap


def recommended(answers: Answers) -> Iterator[tuple[Array, Array, object]]:
    """The parameters, the whole context and the expected score of each row of the tables."""
    for row in (row for table in answers.settings.tables for row in table.rows):
        context = answers.settings.typical | row.context
        yield np.array([[*row.params.values()]]), np.array([[*context.values()]]), row.reward


def statements(
    answers: Answers,
    mean: Callable[[Array, Array], Array],
    policies: tuple[Policy, Policy],
    seen: Array,
    scored: Array,
    gap: float,
) -> Statements:
    """Each statement that was made, and whether it is true. `mean` is the expected reward.

    The `gap` is from the first of the `policies` to the best parameters, in the `scored` contexts.
    """

    def levels(contexts: Array) -> list[float]:
        return [mean(policy.predict(contexts), contexts).mean() for policy in policies]

    learning, stopping = answers.learning, answers.stopping
    sign, gain = -1 if answers.score == "cost" else 1, np.diff(levels(scored))[0]
    start, now = levels(seen[-max(MIN_LATEST, window_sizes(len(seen))[1]) :])
    is_done = gap - gain < min(SMALL_SHARE * gap, SMALL_COST if sign < 0 else np.inf)
    truths = {"better": gain > 0, "worse": gain < 0, "stop": is_done, "continue": not is_done}
    verdicts = learning.verdict, stopping.verdict
    made = [(f'"{verdict}" is true', truths[verdict]) for verdict in verdicts if verdict in truths]
    if gain > gap / 2:
        made.append(('a gain of over half the gap is called "better"', verdicts[0] == "better"))
    ranges = [
        ("the expected score", learning.now, sign * now),
        ("the change from the start", learning.change, sign * (now - start)),
        ("what is left to gain", stopping.remaining, gap - gain),
        *(("a setting's score", e, sign * mean(x, c)[0]) for x, c, e in recommended(answers)),
    ]
    made += [(f"the range holds {what}", e.low <= x <= e.high) for what, e, x in ranges if e]
    return [(what, bool(is_true)) for what, is_true in made]


def reward_run(kind: str, method: str, name: str, seed: int) -> Iterator[Statements]:
    task = (HeldOut if name in MACHINES else Tuning)(name, seed)
    start, rng = task.start, task.stream(f"control of {method}")
    optimizer = getattr(cmore, method).from_policy(start, seed=seed, **METHODS[method])
    contexts = task.sample(BUDGETS[kind][-1], task.stream("training")).truth
    problem = cmore.Problem.plain(start.n_params, contexts.shape[1])
    luck = rng.integers(2) * 2 * contexts[:, 0] / contexts[:, 0].std()
    tried, rewards = [], []
    for n, context in enumerate(contexts, 1):
        tried.append(optimizer.ask(context))
        if kind == "rewards":
            rewards.append(task.rollout(tried[-1][None], context[None]).rewards[0])
        elif kind == "noise":
            rewards.append(luck[n - 1] + rng.normal())
        else:
            away = (tried[-1] - start.offset) / spreads(start)
            rewards.append(luck[n - 1] + rng.normal(0, 0.1) - np.mean(away**2))
        optimizer.tell(context, tried[-1], rewards[-1])
        if n not in BUDGETS[kind]:
            continue
        policy = optimizer.policy
        answers = answer(
            view_of(problem, policy, start, contexts, *map(np.array, (tried, rewards)))
        )
        if kind == "rewards":
            yield statements(
                answers, task.mean, (start, policy), contexts[:n], task.scored, task.gap()
            )
        else:
            where = "on pure noise" if kind == "noise" else "from a start that is the best"
            yield [(f'"better" is falsely claimed {where}', answers.learning.verdict == "better")]


def problem_of(machine: Machine) -> cmore.Problem:
    params = zip(machine.bounds.tolist(), machine.start.tolist(), strict=True)
    outcomes = {outcome.name: outcome.declaration() for outcome in machine.outcomes}
    for entry in outcomes.values():
        if isinstance(entry.get("target"), dict):
            entry["target"] = f"c{entry['target']['context']}"
    tables = {
        "params": {
            f"p{j}": {"low": a, "high": b, "start": x} for j, ((a, b), x) in enumerate(params)
        },
        "context": {f"c{j}": {} for j in range(len(machine.contexts))},
        "outcomes": outcomes,
    }
    return cmore.Problem.from_dict(tables | ({"goal": "maximize"} if machine.has_limits else {}))


def outcome_run(kind: str, name: str, seed: int) -> Iterator[Statements]:
    """A machine that drifts is held at the end of its drift."""
    machine = next(machines[name] for machines in OUTCOME_SETS[kind] if name in machines)
    problem, rng = problem_of(machine), stream(seed, f"answers {name}")
    settings = problem.mean, problem.sigma, problem.context_shape
    optimizer = cmore.GlobalCMORE(
        *settings, bounds=problem.bounds, seed=seed, **problem.optimizer_options
    )
    start, scored, (low, high) = optimizer.policy, machine.scored, np.transpose(machine.contexts)
    contexts = rng.uniform(low, high, (BUDGETS[kind][-1], len(low)))
    noise = [outcome.noise for outcome in machine.outcomes]
    errors = stream(seed, "errors").normal(0, noise, (NOISE_DRAWS, len(noise)))

    def expected_cost(outcomes: Array, contexts: Array) -> Array:
        return np.mean([machine.cost(outcomes + each, contexts) for each in errors], axis=0)

    def mean(params: Array, contexts: Array) -> Array:
        rewards, outcomes = machine.run(params, contexts, 1.0)
        return rewards if machine.has_limits else -expected_cost(outcomes, contexts)

    best = machine.best_rewards()
    if not machine.has_limits:  # add the noise, as if each target were missed by as much
        misses = best[:, None] * [outcome.tolerance for outcome in machine.outcomes]
        best = -expected_cost(machine.targets(scored) + misses, scored)
    gap, results = np.mean(best - mean(machine.start, scored)), []
    for n, context in enumerate(contexts, 1):
        params = optimizer.ask(context)
        (reward,), (outcomes,) = machine.run(params, context[None], 1.0)
        reward = rng.normal(reward, machine.reward_noise) if machine.has_limits else 0.0
        results.append((params, reward, rng.normal(outcomes, noise)))
        optimizer.tell(context, *results[-1])
        if n in BUDGETS[kind]:
            told, policy = map(np.array, zip(*results, strict=True)), optimizer.policy
            answers = answer(view_of(problem, policy, start, contexts[:n], *told))
            made = statements(answers, mean, (start, policy), contexts[:n], scored, gap)
            for x, c, _ in recommended(answers) if machine.has_limits else ():
                is_safe = bool(machine.slack(machine.run(x, c, 1.0)[1]).min() >= 0)
                made.append(("a setting that is shown keeps the limits", is_safe))
            yield made


def log_run(effect: float, seed: int) -> Iterator[Statements]:
    """The policy is given, and sets the heat to its highest."""
    for n in BUDGETS["logs"]:
        contexts, params, rewards = choice_log(n, seed)
        rewards += effect * (params[:, 0] - 105) / 15
        learning = answer(view_of(LOG_PROBLEM, HOT, LOG_START, contexts, params, rewards)).learning
        found, is_better = bool(learning.effects), learning.verdict == "better"
        if not effect:
            yield [('an effect or "better" is falsely claimed', found or is_better)]
            continue
        made = [("the effect is found", found), ('the gain is called "better"', is_better)]
        if change := learning.change:
            made.append(
                ("the range holds the change from the start", change.low <= effect <= change.high)
            )
        yield made


def answers_run(kind: str, *case: object) -> list[Statements]:
    """For each of the kind's budgets, what was stated and whether that held."""
    warnings.simplefilter("ignore")
    if kind == "logs":
        return list(log_run(*case))
    return list((outcome_run if kind in OUTCOME_SETS else reward_run)(kind, *case))


def cases(group: str, seed: int, tuning: bool) -> list[tuple]:
    if group == "logs":
        seeds = range(seed * LOGS_PER_SEED, (seed + 1) * LOGS_PER_SEED)
        return [(group, effect, each) for effect in (0.0, LOG_EFFECT) for each in seeds]
    if group in OUTCOME_SETS:
        return [(group, name, seed) for name in OUTCOME_SETS[group][tuning]]
    kinds = ["noise", "best"] if group == "controls" else [group]
    names = PROBLEMS if tuning else MACHINES
    return [(kind, method, name, seed) for kind in kinds for method in METHODS for name in names]


def main() -> None:
    groups = ["rewards", "controls", "targets", "limits", "logs"]
    parser = seeded_parser(__doc__, seeds=1)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(groups)}; all by default")
    parser.add_argument("--tuning", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.groups) - set(groups):
        parser.error(f"expected groups of {', '.join(groups)}, got {', '.join(unknown)}")
    for group in given.groups or groups:
        chosen = [case for seed in seed_range(given) for case in cases(group, seed, given.tuning)]
        budgets = BUDGETS[chosen[0][0]]
        tally = defaultdict(lambda: defaultdict(list))
        for results in trials(answers_run, chosen, code_version()).values():
            for n, made in zip(budgets, results, strict=False):
                for what, held in made:
                    tally[what][n].append(held)
        print(f"\n| {group}: how often |", " | ".join(f"at {n}" for n in budgets), "| in all |")
        print("| --- " * (len(budgets) + 2) + "|")
        for what, held in sorted(tally.items()):
            cells = [f"{sum(held[n])} of {len(held[n])}" if n in held else "" for n in budgets]
            print(
                f"| {what} |",
                " | ".join(cells),
                f"| {np.concatenate([*held.values()]).mean():.0%} |",
            )


if __name__ == "__main__":
    main()
