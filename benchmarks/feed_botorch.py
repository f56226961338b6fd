"""BoTorch on `feed` with targets: on principal components, or with its MAP-SAAS model."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from feed_task import BOUNDS, TARGETS, TOLERANCE
from gpytorch import ExactMarginalLogLikelihood
from torch.quasirandom import SobolEngine

from cmore._util.checks import Array

FIRST_TRIALS = 10  # at Sobol points
REFIT_EVERY = 10  # trials; the model, and with it the components, take in the data only then
COMPONENTS = 8  # principal ones, whitened
POOL = 256  # Sobol points, from the best of which Adam climbs
RATES = np.geomspace(0.05, 0.003, 20)  # of Adam, in shares of a parameter's range
EXPLORATION = 1.0  # standard deviations that a draw takes off its miss
MAX_ITERATIONS = 50  # of L-BFGS-B on the hyperparameters


class WideBoTorch:
    """A process for each outcome, and a lower confidence bound on the composite cost."""

    def __init__(self, kind: str, seed: int) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self.kind, self.rows, self.model = kind, [], None
        self.pool = SobolEngine(4, scramble=True, seed=seed).draw(POOL).double()

    def ask(self, context: Array) -> Array:
        if self.model is None:
            return self._params(self.pool[len(self.rows)])
        return self._best(context[None], EXPLORATION)[0]

    def predict(self, contexts: Array) -> Array:
        return self._best(contexts, 0.0)

    def tell(self, context: Array, params: Array, reward: None, outcomes: Array) -> None:
        self.rows.append((context, (params - BOUNDS[:, 0]) / np.ptp(BOUNDS, axis=1), outcomes))
        if len(self.rows) < FIRST_TRIALS or len(self.rows) % REFIT_EVERY:
            return
        contexts, x, y = map(np.array, zip(*self.rows, strict=True))
        self.centre, self.spread = contexts.mean(axis=0), contexts.std(axis=0) + 1e-12
        _, sizes, axes = np.linalg.svd((contexts - self.centre) / self.spread, full_matrices=False)
        self.axes = (axes.T / sizes * np.sqrt(len(x)))[:, :COMPONENTS]
        inputs, models = torch.hstack([torch.tensor(x), self._features(contexts)]), []
        for column in torch.tensor(y).T:
            model = (SingleTaskGP if self.kind == "PCA" else AdditiveMapSaasSingleTaskGP)(
                inputs, column[:, None]
            )
            likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
            fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": {"maxiter": MAX_ITERATIONS}})
            models.append(model)
        self.model = ModelListGP(*models).eval().requires_grad_(False)

    def _features(self, contexts: Array) -> torch.Tensor:
        """In the unit cube, which spans three standard deviations each way."""
        values = (contexts - self.centre) / self.spread
        values = values @ self.axes if self.kind == "PCA" else values
        return torch.tensor(np.clip(0.5 + values / 6, 0, 1))

    def _bound(self, x: torch.Tensor, features: torch.Tensor, stds: float) -> torch.Tensor:
        posteriors = [each.posterior(torch.hstack([x, features])) for each in self.model.models]
        mean = torch.hstack([each.mean for each in posteriors])
        variance = torch.hstack([each.variance for each in posteriors])
        miss = (mean - torch.tensor(TARGETS)).norm(dim=1)
        return (miss - stds * variance.sum(dim=1).sqrt()) / TOLERANCE

    def _best(self, contexts: Array, stds: float) -> Array:
        features = self._features(contexts)
        starts = [self._bound(self.pool, row.expand(POOL, -1), stds).argmin() for row in features]
        x = self.pool[torch.stack(starts)].requires_grad_()
        adam = torch.optim.Adam([x])
        for adam.param_groups[0]["lr"] in RATES:
            (x.grad,) = torch.autograd.grad(self._bound(x, features, stds).sum(), x)
            adam.step()
            x.data.clamp_(0, 1)
        return self._params(x.detach())

    def _params(self, shares: torch.Tensor) -> Array:
        return BOUNDS[:, 0] + np.ptp(BOUNDS, axis=1) * shares.numpy()
