"""Any sequence of calls leaves the trials of a plain model, and the policy of a fresh replay."""

import copy
import itertools
import json
import math
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from study_model import KINDS, Edits, Model, Rollout, Variable, order_of_learning, pick, replay

import cmore
from cmore.study import ConflictError
from cmore.study.served import ServedStudy
from cmore.study.store.variables import as_json

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")

PICK = st.integers(0, 23)  # an index into a list of any length, by its remainder
EDITS = ("rename", "swap", "remove", "add", "choice", "reorder", "range", "target", "goal", "batch")


class Sequences(RuleBasedStateMachine):
    def __init__(self, cli, method):
        super().__init__()
        self.cli, self.folder = cli, tempfile.TemporaryDirectory()
        self.rng = np.random.default_rng(0)
        kind = Variable("context", "d", [Variable("choice", name) for name in "xy"])
        variables = [Variable("params", "a"), Variable("params", "b"), Variable("context", "c")]
        variables.append(Variable("context", "f", size=3))
        if method == "global":
            variables.insert(0, Variable("params", "g", [Variable("choice", c) for c in "wxy"]))
        self.model = Model([*variables, kind, Variable("outcomes", "e")], method=method)
        self.path = Path(self.folder.name) / "s.db"
        problem = self.model.problem()
        self.study = cmore.Study.create(self.path, problem, method=method, batch_size=3, seed=0)
        self.worker = ServedStudy(self.path)
        self.told, self.is_sorted, self.logs = [], False, []

    def teardown(self):
        self.folder.cleanup()

    def value(self, variable):
        if variable.kind != "params" and self.rng.random() < 0.15:
            return None
        if variable.choices:
            return variable.choices[self.rng.integers(len(variable.choices))]
        if variable.size:
            gap = self.rng.integers(2 * variable.size)
            return [None if i == gap else self.rng.random() for i in range(variable.size)]
        return self.rng.random()

    def values(self, *kinds):
        return {each: self.value(each) for kind in kinds for each in self.model.of(kind)}

    def numbers(self, *statuses):
        return [i for i, t in enumerate(self.model.trials, 1) if t.status in statuses]

    def result(self, failed):
        """A status, and the reward to tell for it."""
        reward = self.rng.normal() if self.model.has_reward else None
        return ("failed", math.nan) if failed else ("completed", reward)

    @initialize(rollouts=st.integers(0, 7), pending=st.integers(0, 3))
    def begin(self, rollouts, pending):
        for _ in range(pending):
            self.ask(by_worker=False)
        self.run(rollouts)

    @rule(by_worker=st.booleans())
    def ask(self, by_worker):
        values, request = self.values("context"), f"request {len(self.model.trials)}"
        context = self.model.named(values, "context")
        trial = (self.worker if by_worker else self.study).ask(context, request_id=request)
        if by_worker:  # as if its reply was lost
            assert self.study.ask(context, request_id=request).named == trial.named
        self.keep(trial, values)

    @rule(size=st.integers(1, 3), holds=st.booleans())
    def ask_for_a_batch(self, size, holds):
        rows, request = [self.values("context") for _ in range(size)], f"{len(self.model.trials)}"
        contexts = [self.model.named(values, "context") for values in rows]
        first, last = (self.model.of("params")[i] for i in (0, -1))
        hold, shared = {}, []
        if holds and self.model.method == "global":
            hold, shared = (
                {first.name: first.choices[0].name if first.choices else 0.5},
                [last.name],
            )
        trials = self.study.ask_batch(contexts, hold, shared, request_id=request)
        again = self.worker.ask_batch(contexts, hold, shared, request_id=request)
        assert [(t.id, t.named) for t in again] == [(t.id, t.named) for t in trials]
        for trial, values in zip(trials, rows, strict=True):
            assert trial.named.items() >= hold.items()
            assert all(trial.named[name] == trials[0].named[name] for name in shared)
            self.keep(trial, values)

    def keep(self, trial, values):
        for each in self.model.of("params"):
            value = trial.named[each.name]
            values[each] = {c.name: c for c in each.choices}[value] if each.choices else value
        self.model.trials.append(Rollout(values))
        assert trial.id == len(self.model.trials)

    @precondition(lambda self: self.numbers("pending"))
    @rule(which=PICK, failed=st.booleans(), ran=st.booleans(), in_order=st.booleans())
    def tell(self, which, failed=False, ran=False, in_order=False, study=None):
        number = pick(self.numbers("pending"), which)
        trial, values = self.model.trials[number - 1], self.values("outcomes")
        first = self.model.of("params")[0]
        values |= {first: self.value(first)} if ran else {}
        trial.status, reward = self.result(failed)
        told = (
            reward,
            self.model.named(values, "outcomes"),
            {first.name: self.model.named(values, "params")[first.name]} if ran else None,
        )
        for _ in range(2):
            assert (study or self.study).tell(number, *told, in_order=in_order) == trial.status
        trial.values |= values
        trial.reward = None if failed else reward
        self.told.append(number)
        self.is_sorted |= in_order

    @rule(rollouts=st.integers(1, 4))
    def run(self, rollouts):
        for _ in range(rollouts):
            self.ask(by_worker=False)
            self.tell(-1)

    @rule(rows=st.integers(1, 4), failed=st.booleans())
    def import_a_log(self, rows, failed):
        log = [Rollout(self.values(*KINDS), *self.result(failed and not i)) for i in range(rows)]
        assert self.study.add(self.rows(log)) == rows
        self.logs.append((copy.copy(self.model.variables), self.model.has_reward, log))
        for row in log:
            reward = None if row.status == "failed" else row.reward
            self.model.trials.append(Rollout(dict(row.values), row.status, reward, is_logged=True))
            self.told.append(len(self.model.trials))

    @precondition(lambda self: self.logs)
    @rule(which=PICK)
    def import_a_log_again(self, which):
        """Whatever has been renamed, taken out or amended since."""
        variables, had_reward, log = pick(self.logs, which)
        is_readable = set(self.model.variables) <= set(variables)
        if is_readable and had_reward == self.model.has_reward:
            kept = [row for row in log if not self.model.has_lost_its_choice(row)]
            kept = [row for row in kept if not self.model.has_a_merged_choice(row)]
            assert self.study.add(self.rows(kept)) == 0

    def rows(self, log):
        for row in log:
            params, context, outcomes = (self.model.named(row.values, kind) for kind in KINDS)
            yield context, params, row.reward, outcomes

    def work_beside(self):
        """A `progress` that stands for another process, which works while the study relearns."""
        revision, calls = self.worker.revision(), itertools.count()

        def progress(done, total):
            if next(calls) < 2 and self.worker.revision() == revision:
                self.ask(by_worker=True)
                self.tell(0, in_order=True, study=cmore.Study(self.path))

        return progress

    @precondition(lambda self: self.model.trials)
    @rule(
        which=PICK,
        what=st.sampled_from(["completed", "failed", "dropped", "params", "outcomes"]),
        beside=st.booleans(),
    )
    def amend(self, which, what, beside):
        model, values = self.model, {}
        number = 1 + which % len(model.trials)
        trial = model.trials[number - 1]
        status, reward = trial.status, trial.reward
        if what in ("params", "outcomes"):
            values = {each: self.value(each) for each in model.of(what)[-1:]}
            change = {what: {each.name: model.named(values, what)[each.name] for each in values}}
            status = "completed" if what == "outcomes" and not model.has_reward else status
        elif model.has_reward:
            status, reward = what, self.rng.normal() if what == "completed" else None
            change = {"reward": reward, "failed": what == "failed", "drop": what == "dropped"}
        else:
            status = what
            change = {"outcomes": {}} if what == "completed" else {}
            change |= {"failed": what == "failed", "drop": what == "dropped"}
        if trial.status == "pending" and what != "dropped":
            with pytest.raises(ConflictError):
                self.study.amend(number, **change)
        elif status != "dropped" and model.has_lost_its_choice(trial):
            with pytest.raises(ValueError, match="taken out"):
                self.study.amend(number, **change)
        else:
            self.study.amend(number, **change, progress=self.work_beside() if beside else None)
            self.told += [number] * (trial.status == "pending")
            trial.status, trial.reward = status, reward
            trial.values |= values

    @precondition(lambda self: self.model.trials and self.model.of("context"))
    @rule(
        which=PICK, sensor=PICK, note=st.sampled_from([None, "", "checked"]), beside=st.booleans()
    )
    def correct_a_context(self, which, sensor, note, beside):
        model, number = self.model, 1 + which % len(self.model.trials)
        trial, sensor = model.trials[number - 1], pick(model.of("context"), sensor)
        if model.has_lost_its_choice(trial):
            return
        values = {sensor: self.value(sensor)}
        context = {sensor.name: model.named(values, "context")[sensor.name]}
        progress = self.work_beside() if beside else None
        self.study.amend(number, context=context, note=note, progress=progress)
        trial.values |= values
        trial.note = trial.note if note is None else note or None

    @rule(
        edits=st.lists(st.tuples(st.sampled_from(EDITS), PICK, PICK), min_size=1, max_size=2),
        beside=st.booleans(),
    )
    def configure(self, edits, beside):
        for edit, first, second in edits:
            # Tried on a copy, as the worker beside it goes on under the old problem.
            draft = copy.deepcopy(self.model)
            past = getattr(Edits(draft), edit)(first, second)
            if past is None:
                continue
            if draft.has_reward and not self.model.has_reward:
                past["reward"] = 0.25
            change = {"past": past, "batch_size": draft.batch_size}
            is_refused = any(
                trial.status != "dropped" and draft.has_lost_its_choice(trial)
                for trial in draft.trials
            )
            if is_refused:
                with pytest.raises(ValueError, match="taken out"):
                    self.study.configure(draft.problem(), **change)
                continue
            progress = self.work_beside() if beside and edit != "choice" else None
            self.study.configure(draft.problem(), **change, progress=progress)
            getattr(Edits(self.model), edit)(first, second)
            for trial in self.model.trials:
                if "reward" in past and trial.status == "completed" and trial.reward is None:
                    trial.reward = past["reward"]

    @rule()
    def reopen(self):
        self.study = cmore.Study(self.path)

    @rule()
    def export(self):
        table, module = self.path.with_suffix(".csv"), self.path.with_suffix(".py")
        self.cli("export", self.path, "--trials", table, "--policy", module)
        if self.numbers("completed", "failed"):
            assert json.loads(self.cli("import", self.path, table).out)["imported"] == 0
        context = self.model.named(self.values("context"), "context")
        exported = runpy.run_path(str(module))["predict"](context)
        assert exported == pytest.approx(self.study.problem.named(self.study.predict(context)))

    @invariant()
    def the_trials_are_the_models(self):
        model = self.model
        for trial, expected in zip(self.study.trials(), model.trials, strict=True):
            assert (trial.status, trial.reward) == (expected.status, model.reward(expected))
            context = {name: as_json(value) for name, value in trial.named_context.items()}
            found = (trial.named, context, trial.named_outcomes)
            assert found == tuple(model.named(expected.values, kind) for kind in KINDS)
            assert (trial.cost, trial.note) == (pytest.approx(model.cost(expected)), expected.note)
        assert self.study.problem == model.problem()
        assert self.study.status().items() >= model.counts().items()
        pending = self.worker.page(pending=True, limit=len(model.trials))
        assert [trial.id for trial in reversed(pending)] == self.numbers("pending")

    @invariant()
    def the_policy_is_that_of_a_replay(self):
        order = order_of_learning(self.study)
        assert sorted(order) == sorted(self.told) if self.is_sorted else order == self.told
        kept = [t for t in (self.model.trials[n - 1] for n in order) if t.status != "dropped"]
        optimizer, problem = replay(self.model, kept, self.study.problem.parameters)
        context = dict.fromkeys(problem.context_names)  # which also tests the stand-ins
        best = optimizer.predict(problem.encode_contexts(problem.context(context)))
        np.testing.assert_allclose(self.study.predict(context), problem.decode_params(best), 1e-9)
        np.testing.assert_allclose(self.study.policy.factor, optimizer.policy.factor, 1e-9)
        assert self.study.status()["updates"] == optimizer.updates


@pytest.mark.parametrize(
    ("method", "examples", "steps"),
    [
        ("local", 4, 10),
        ("global", 2, 6),
        pytest.param("local", 30, 30, marks=pytest.mark.slow),
        pytest.param("global", 20, 15, marks=pytest.mark.slow),
    ],
)
def test_any_sequence_of_calls(cli, method, examples, steps):
    options = settings(
        max_examples=examples,
        stateful_step_count=steps,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],  # shrinking would take minutes
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Sequences(cli, method), settings=options)
