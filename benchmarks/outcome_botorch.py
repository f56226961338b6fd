"""BoTorch with a Gaussian process for each outcome, for limits and for targets.

It needs `pip install botorch`. docs/tasks.md says how it is set, and why.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import ExactMarginalLogLikelihood
from outcome_machines.base import Machine
from torch import Tensor
from torch.quasirandom import SobolEngine

from cmore._util.checks import Array

FIRST_ROLLOUTS = 5  # the start, and then Sobol points
RUN_LENGTH = 150  # the range of the time input, which only a machine that drifts is given
RESTARTS = 4  # of the acquisition's optimiser
RAW_SAMPLES = 128  # Sobol points, from which the restarts are chosen
MAX_ITERATIONS = 30  # of L-BFGS-B, on the acquisition and on warm-started hyperparameters
MC_SAMPLES = 128  # of the posterior, for the composite objective
PREDICT_RESTARTS = 2  # per context, of the search for a prediction
PREDICT_RATES = np.geomspace(0.05, 0.002, 60)  # Adam's, in shares of a parameter's range
FEASIBLE_Z = 1.645  # a prediction keeps each limit with a probability of 95%
EXCESS_PENALTY = 10.0  # per standard deviation of an outcome past its limit


class OutcomeBoTorch(ABC):
    """A batched `SingleTaskGP` with its defaults, on parameters and context in the unit cube.

    The model takes in every rollout at once. Its hyperparameters are refitted, from the last ones,
    after each of the first 25 rollouts, every 5 up to 100, and every 10 from there.
    """

    first_width: float  # of the box around the start that holds the Sobol points, in ranges

    def __init__(self, machine: Machine, seed: int) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self._machine, self._n = machine, len(machine.start)
        box = np.vstack([machine.bounds, machine.contexts, *[(0, RUN_LENGTH)] * machine.drifts])
        self._low, self._range = box[:, 0], np.ptp(box, axis=1)
        self._start = torch.tensor((machine.start - box[: self._n, 0]) / self._range[: self._n])
        self._sobol = SobolEngine(self._n, scramble=True, seed=seed).draw(RAW_SAMPLES).double()
        self._inputs = torch.empty(0, len(box)).double()
        self._values: list[Array] = []
        self._model: SingleTaskGP | None = None

    @abstractmethod
    def _acquisition(self, context: Array, incumbent: Tensor) -> AcquisitionFunction:
        """Log expected improvement in this context."""

    @abstractmethod
    def _merit(self, mean: Tensor, variance: Tensor, contexts: Array) -> tuple[Tensor, Tensor]:
        """From the posterior at some points, their values and how far they lie past the limits."""

    def ask(self, context: Array) -> Array:
        if (n := len(self._values)) < FIRST_ROLLOUTS:
            offset = self.first_width * (self._sobol[n] - 0.5) * (n > 0)
            return self._params((self._start + offset).clamp(0, 1))
        with torch.no_grad():
            values, excess = self._merit_at(self._inputs[:, : self._n], np.tile(context, (n, 1)))
        incumbent = torch.where(excess > 0, values.min(), values).max()
        best, _ = optimize_acqf(
            self._acquisition(context, incumbent),
            torch.tensor([[0.0], [1.0]]).double().expand(2, len(self._low)),
            q=1,
            num_restarts=RESTARTS,
            raw_samples=RAW_SAMPLES,
            fixed_features=dict(enumerate(self._unit(context).tolist(), self._n)),
            options={"maxiter": MAX_ITERATIONS},
            retry_on_optimization_warning=False,
        )
        return self._params(best[0, : self._n])

    def tell(self, context: Array, params: Array, reward: float | None, outcomes: Array) -> None:
        row = np.append(
            (params - self._low[: self._n]) / self._range[: self._n], self._unit(context)
        )
        self._inputs = torch.vstack([self._inputs, torch.tensor(row)])
        self._values.append(outcomes if reward is None else np.append(reward, outcomes))
        if (n := len(self._values)) < FIRST_ROLLOUTS:
            return
        model = SingleTaskGP(self._inputs, torch.tensor(np.array(self._values)))
        if self._model is not None:
            for part in ("mean_module", "covar_module", "likelihood"):
                getattr(model, part).load_state_dict(getattr(self._model, part).state_dict())
        if n <= 25 or n % (5 if n <= 100 else 10) == 0:
            likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
            fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": {"maxiter": MAX_ITERATIONS}})
        self._model = model.eval().requires_grad_(False)

    def predict(self, contexts: Array) -> Array:
        """For each context, the best value inside the limits; with none inside, the start.

        Adam climbs from the best of the rollouts so far and of Sobol points.
        """
        pool, starts = torch.vstack([self._inputs[:, : self._n], self._sobol]), []
        for context in contexts:
            values, excess = self._merit_at(pool, np.tile(context, (len(pool), 1)))
            starts.append(pool[(values - 1e6 * excess).topk(PREDICT_RESTARTS).indices])
        points, rows = (
            torch.vstack(starts).requires_grad_(),
            contexts.repeat(PREDICT_RESTARTS, axis=0),
        )
        best, best_values = self._start.expand_as(points), torch.full((len(rows),), -np.inf)
        adam = torch.optim.Adam([points])
        for adam.param_groups[0]["lr"] in PREDICT_RATES:
            values, excess = self._merit_at(points, rows)
            better = (excess == 0) & (values > best_values)
            best = torch.where(better[:, None], points.detach(), best)
            best_values = torch.where(better, values.detach(), best_values)
            (points.grad,) = torch.autograd.grad((EXCESS_PENALTY * excess - values).sum(), points)
            adam.step()
            points.data.clamp_(0, 1)
        winners = best_values.reshape(-1, PREDICT_RESTARTS).argmax(dim=1)
        return self._params(
            best.reshape(-1, PREDICT_RESTARTS, self._n)[range(len(contexts)), winners]
        )

    def _merit_at(self, points: Tensor, contexts: Array) -> tuple[Tensor, Tensor]:
        posterior = self._model.posterior(
            torch.hstack([points, torch.tensor(self._unit(contexts))])
        )
        return self._merit(posterior.mean, posterior.variance, contexts)

    def _unit(self, contexts: Array) -> Array:
        if self._machine.drifts:
            contexts = np.insert(contexts, contexts.shape[-1], len(self._values), axis=-1)
        return (contexts - self._low[self._n :]) / self._range[self._n :]

    def _params(self, points: Tensor) -> Array:
        return self._low[: self._n] + self._range[: self._n] * points.numpy()


class ConstrainedBoTorch(OutcomeBoTorch):
    """Constrained log expected improvement. It begins near the start, which is safer."""

    first_width = 0.2

    def _acquisition(self, context: Array, incumbent: Tensor) -> AcquisitionFunction:
        declared = [outcome.declaration() for outcome in self._machine.outcomes]
        limits = {i: (d.get("min"), d.get("max")) for i, d in enumerate(declared, 1)}
        best = incumbent * self._model.outcome_transform.stdvs[0, 0]
        return LogConstrainedExpectedImprovement(self._model, best, 0, limits)

    def _merit(self, mean: Tensor, variance: Tensor, contexts: Array) -> tuple[Tensor, Tensor]:
        low, high = torch.tensor([(o.min, o.max) for o in self._machine.outcomes]).T
        units, outcomes = self._model.outcome_transform.stdvs[0], mean[:, 1:]
        past = torch.maximum(low - outcomes, outcomes - high) + FEASIBLE_Z * variance[:, 1:].sqrt()
        return mean[:, 0] / units[0], (past / units[1:]).relu().sum(dim=1)


class CompositeBoTorch(OutcomeBoTorch):
    """Monte Carlo log expected improvement of minus the mean squared miss, in tolerances.

    After Astudillo and Frazier, *Bayesian Optimization of Composite Functions* (2019).
    """

    first_width = 1.0

    def _acquisition(self, context: Array, incumbent: Tensor) -> AcquisitionFunction:
        objective = GenericMCObjective(lambda samples, X: self._merit(samples, 0, context[None])[0])
        sampler = SobolQMCNormalSampler(torch.Size([MC_SAMPLES]))
        return qLogExpectedImprovement(self._model, incumbent, sampler, objective)

    def _merit(self, mean: Tensor, variance: Tensor, contexts: Array) -> tuple[Tensor, Tensor]:
        tolerances = torch.tensor([outcome.tolerance for outcome in self._machine.outcomes])
        squares = (mean - torch.tensor(self._machine.targets(contexts))) ** 2 + variance
        values = -(squares / tolerances**2).mean(dim=-1)
        return values, torch.zeros_like(values)
