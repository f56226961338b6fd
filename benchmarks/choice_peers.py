"""BayBE, Optuna and BoTorch on a problem with choices, each with its defaults where it has them."""

from itertools import product

import numpy as np
from choice_problems import ChoiceProblem

from cmore._util.checks import Array

BETA = 2.0  # of BoTorch's upper confidence bound, as in contextual_botorch.py
RANDOM_TRIALS = 8  # before BoTorch's first fit
REFIT_EVERY = 4  # trials, for BoTorch's hyperparameters; the data are taken in at once
POOL = 64  # random values of the numbers, for each set of choices, from which BoTorch climbs
CLIMBS = 4  # from the best of the pool


class BayBE:
    """A campaign with one-hot choices, whose candidates are filtered to the trial's context."""

    def __init__(self, task: ChoiceProblem, seed: int) -> None:
        import baybe
        import torch
        from baybe.parameters import CategoricalParameter
        from baybe.searchspace import SearchSpace
        from baybe.targets import NumericalTarget

        torch.set_num_threads(1)
        baybe.active_settings.random_seed = seed
        self.names = [f"v{i}" for i in range(1 + len(task.params))]
        pairs = zip(self.names, task.contexts + task.params, strict=True)
        variables = [CategoricalParameter(n, [str(i) for i in range(k)]) for n, k in pairs]
        self.space = SearchSpace.from_product(variables)
        self.campaign = baybe.Campaign(self.space, NumericalTarget("yield").to_objective())

    def ask(self, contexts: Array) -> Array:
        import pandas as pd

        found = []
        for (context,) in contexts:
            own = pd.DataFrame({self.names[0]: [str(int(context))]})
            self.campaign.toggle_discrete_candidates(own, exclude=False)
            self.campaign.toggle_discrete_candidates(own, exclude=True, complement=True)
            pending = pd.concat(found) if found else None
            found.append(self.campaign.recommend(1, pending_experiments=pending))
        return pd.concat(found)[self.names[1:]].to_numpy(float)

    def tell(self, contexts: Array, params: Array, rewards: Array) -> None:
        import pandas as pd

        rows = np.hstack([contexts, params]).astype(int).astype(str)
        told = pd.DataFrame(rows, columns=self.names).assign(**{"yield": rewards})
        self.campaign.add_measurements(told)

    def predict(self, contexts: Array) -> Array:
        table = self.space.discrete.exp_rep
        means = self.campaign.posterior_stats(table, ["mean"]).to_numpy()[:, 0]
        rows = table[self.names].to_numpy(float)
        return rows[[np.where(rows[:, 0] == c, means, -np.inf).argmax() for (c,) in contexts], 1:]


class Optuna:
    """Multivariate TPE with the context fixed. Its answer is the best trial in that context."""

    def __init__(self, task: ChoiceProblem, seed: int) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True)
        self.study = optuna.create_study(direction="maximize", sampler=sampler)
        self.task, self.rows = task, []

    def ask(self, contexts: Array) -> Array:
        self.study.enqueue_trial({"context": int(contexts[0, 0])})
        trial = self.trial = self.study.ask()
        trial.suggest_categorical("context", range(self.task.contexts[0]))
        choices = enumerate(self.task.params)
        return np.array([[trial.suggest_categorical(f"p{i}", range(k)) for i, k in choices]], float)

    def tell(self, contexts: Array, params: Array, rewards: Array) -> None:
        self.study.tell(self.trial, float(rewards[0]))
        self.rows.append([rewards[0], contexts[0, 0], *params[0]])

    def predict(self, contexts: Array) -> Array:
        rows = np.array(self.rows)
        return rows[[np.lexsort([rows[:, 0], rows[:, 1] == c])[-1] for (c,) in contexts], 2:]


class BoTorch:
    """`MixedSingleTaskGP` on parameters and context, with UCB over every set of choices.

    All sets are scored at once on a pool of points, and the numbers of the best are then climbed.
    `optimize_acqf_mixed` would climb each set in turn, at many times the cost.
    """

    def __init__(self, task: ChoiceProblem, seed: int) -> None:
        import torch

        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self.task, self.rng, self.rows, self.model = task, np.random.default_rng(seed), [], None
        self.is_number = np.array(task.params) == 0
        self.sets = np.array(list(product(*(range(k or 1) for k in task.params))), float)

    def ask(self, contexts: Array) -> Array:
        if self.model is None:
            return self.task.sample(self.task.params, self.rng.random((1, len(self.is_number))))
        return self._best(contexts[0], BETA)[None]

    def tell(self, contexts: Array, params: Array, rewards: Array) -> None:
        import torch
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import MixedSingleTaskGP
        from gpytorch import ExactMarginalLogLikelihood

        self.rows.append([*params[0], *contexts[0], rewards[0]])
        if len(self.rows) < RANDOM_TRIALS:
            return
        rows, choices = torch.tensor(self.rows), self.task.params + self.task.contexts
        model = MixedSingleTaskGP(rows[:, :-1], rows[:, -1:], np.flatnonzero(choices).tolist())
        if len(self.rows) % REFIT_EVERY == 0:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        else:
            for part in ("mean_module", "covar_module", "likelihood"):
                getattr(model, part).load_state_dict(getattr(self.model, part).state_dict())
        self.model = model.eval()

    def predict(self, contexts: Array) -> Array:
        return np.array([self._best(context, 0.0) for context in contexts])

    def _best(self, context: Array, beta: float) -> Array:
        import torch
        from botorch.acquisition import UpperConfidenceBound
        from botorch.generation import gen_candidates_scipy

        pool = self.sets.repeat(POOL, axis=0)
        pool = np.where(self.is_number, self.rng.random(pool.shape), pool)
        rows = torch.tensor(np.hstack([pool, np.tile(context, (len(pool), 1))]))[:, None]
        bound = UpperConfidenceBound(self.model, beta)
        with torch.no_grad():
            starts = rows[bound(rows).topk(CLIMBS).indices]
        is_free = torch.tensor(np.append(self.is_number, np.zeros(len(context), bool)))
        fixed = {j: starts[:, 0, j] for j in np.flatnonzero(~is_free.numpy()).tolist()}
        high = torch.tensor([float(k or 1) for k in self.task.params + self.task.contexts])
        found, values = gen_candidates_scipy(starts, bound, 0 * high, high, fixed_features=fixed)
        return found[values.argmax(), 0, : len(self.is_number)].detach().numpy()
