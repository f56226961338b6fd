"""BoTorch on a contextual problem, behind ask, tell and predict. Needs `pip install botorch`."""

import numpy as np
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch import ExactMarginalLogLikelihood, settings
from scipy.optimize import Bounds, minimize

from cmore._util.checks import Array

BETA = 2.0  # the upper confidence bound is the mean plus √β standard deviations
RESTARTS = 8  # of the acquisition's optimiser
RAW_SAMPLES = 256  # Sobol points, from which the restarts are chosen
PREDICT_RESTARTS = 3  # per context, of the search for the posterior mean's maximum


class ContextualBoTorch:
    """`SingleTaskGP` with its defaults on (parameters, context), and UCB with the context fixed.

    It starts with the box's centre and Sobol points, one for each input and at least 5. The model
    takes in every rollout at once. Its hyperparameters are refitted after each of the first 20,
    every 5 up to 100, and every 10 from there.
    """

    def __init__(self, bounds: Array, ranges: Array, seed: int) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self._n, self._box = len(bounds), torch.tensor(np.vstack([bounds, ranges]).T)
        spread = self._sobol(max(5, self._box.shape[1]) - 1, seed)
        self._first = np.vstack([bounds.mean(axis=1), spread])
        self._inputs, self._rewards = [], []

    def ask(self, context: Array) -> Array:
        if len(self._rewards) < len(self._first):
            return self._first[len(self._rewards)]
        best, _ = optimize_acqf(
            UpperConfidenceBound(self._model, BETA),
            self._box,
            q=1,
            num_restarts=RESTARTS,
            raw_samples=RAW_SAMPLES,
            fixed_features=dict(enumerate(context.tolist(), self._n)),
        )
        return best[0, : self._n].numpy()

    def tell(self, context: Array, params: Array, reward: float) -> None:
        self._inputs.append(np.concatenate([params, context]))
        self._rewards.append([reward])
        if (n := len(self._rewards)) < len(self._first):
            return
        model = SingleTaskGP(
            torch.tensor(np.array(self._inputs)),
            torch.tensor(np.array(self._rewards)),
            input_transform=Normalize(self._box.shape[1], bounds=self._box),
            outcome_transform=Standardize(1),
        )
        if n <= 20 or n % (5 if n <= 100 else 10) == 0:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        else:
            for part in ("mean_module", "covar_module", "likelihood"):
                getattr(model, part).load_state_dict(getattr(self._model, part).state_dict())
        self._model = model.eval()

    def predict(self, contexts: Array) -> Array:
        """The posterior mean's best for each context, climbed to from the best of many points."""
        pool = np.vstack([self._sobol(RAW_SAMPLES, 0), np.array(self._inputs)[:, : self._n]])
        with torch.no_grad():
            means = [self._mean(torch.tensor(pool), np.tile(c, (len(pool), 1))) for c in contexts]
        starts = pool[np.argsort(-np.array(means))[:, :PREDICT_RESTARTS]].reshape(-1, self._n)
        rows, unit = contexts.repeat(PREDICT_RESTARTS, axis=0), np.std(self._rewards)
        low, high = self._box[:, : self._n].numpy()

        def loss(shares: Array) -> tuple[float, Array]:
            params = torch.tensor(low + (high - low) * shares.reshape(-1, self._n)).requires_grad_()
            total = -self._mean(params, rows).sum() / unit
            return total.item(), (
                torch.autograd.grad(total, params)[0].numpy() * (high - low)
            ).ravel()

        shares = ((starts - low) / (high - low)).ravel()
        found = minimize(loss, shares, jac=True, bounds=Bounds(0, 1), options={"maxiter": 200}).x
        ends = low + (high - low) * found.reshape(-1, self._n)
        with torch.no_grad():
            values = [
                self._mean(torch.tensor(x), rows).reshape(-1, PREDICT_RESTARTS)
                for x in (starts, ends)
            ]
        points = np.hstack([x.reshape(-1, PREDICT_RESTARTS, self._n) for x in (starts, ends)])
        return points[np.arange(len(contexts)), np.hstack(values).argmax(axis=1)]

    def _mean(self, params: torch.Tensor, contexts: Array) -> torch.Tensor:
        with settings.skip_posterior_variances():
            return self._model.posterior(torch.hstack([params, torch.tensor(contexts)])).mean[:, 0]

    def _sobol(self, n: int, seed: int) -> Array:
        return draw_sobol_samples(self._box[:, : self._n], n, 1, seed=seed)[:, 0].numpy()
