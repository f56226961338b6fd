"""What the policy has gained over its start, and what other parameters might still add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers.regression import DRAWS, Regression
from cmore.answers.sample import Sample
from cmore.answers.study_view import StudyView

SEARCHED = 24  # recent contexts in which better parameters are sought
CLIMBS, STEPS = 6, 12  # up the model's mean: from the policy's parameters, and from some tried
FIRST_STRIDE = 0.3  # of a climb, in spreads of the parameters tried
NEIGHBOURS, REACH = 60, (0.05, 1.0)  # parameters around the first climb's end, and how far around
# Errors that a Gaussian process does not allow for, as measured on the tuning problems. It rounds
# off a sharp peak, so it misjudges the step from exploring to not exploring by this share:
PEAK_DOUBT = 0.35
GAIN_DOUBT, HEADROOM_DOUBT = 0.15, 0.5  # and the deviations of these two's logarithms
# Among many parameters it takes exploration's cost for noise. With `MANY` or more, that hidden cost
# is about this share of the noise; with fewer it falls as their square.
HIDDEN, MANY = 0.7, 32
CEILING = 3.0  # no reward beats the best seen by more than this times its lead on the best tenth


@dataclass(frozen=True)
class PolicyValue:
    """Draws of the expected reward with no exploration, over recent contexts.

    `now` is the policy's and `gain` what that has over its start's. `headroom` is what the best
    parameters for each context would add. `error` is the part of `now` that the posterior lacks.
    """

    model: Regression
    now: Array
    gain: Array
    headroom: Array
    error: Array

    @property
    def start(self) -> Array:
        """The expected reward of the starting policy."""
        return self.now - self.gain

    @staticmethod
    def of(
        model: Regression, view: StudyView, sample: Sample, rng: np.random.Generator
    ) -> PolicyValue:
        """The value of a view's policy."""
        latest = sample.latest
        x, u = np.vstack([sample.start[latest], sample.learned[latest]]), sample.inputs[latest]
        both = model.draws(x, np.vstack([u, u]), rng)
        start, now = both.reshape(DRAWS, 2, -1).mean(axis=2).T
        recent = slice(-len(sample.recent), None)
        exploring = model.draws(sample.tried[latest][recent], u[recent], rng)
        step = np.median(both[:, recent] - exploring, axis=0).mean()
        z = rng.standard_normal((4, DRAWS // 2))
        z = np.hstack([z, -z])
        noise = np.std(sample.rewards[sample.recent] - np.median(exploring, axis=0))
        hidden = HIDDEN * min(1, x.shape[1] / MANY) ** 2 * noise * np.abs(z[3])
        error = PEAK_DOUBT * step * z[0] + hidden
        gain = (now - start) * np.exp(GAIN_DOUBT * z[1]) + hidden * (now > start)
        headroom = _headroom(model, view, sample, rng) * np.exp(HEADROOM_DOUBT * z[2])
        return PolicyValue(model, now + error, gain, headroom, error)

    def rewards(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """Draws of the expected reward of the policy's parameters `x` in each context `u`."""
        return self.model.draws(x, u, rng) + self.error[:, None]


def _headroom(
    model: Regression, view: StudyView, sample: Sample, rng: np.random.Generator
) -> Array:
    """The contexts' doubts are taken to go together, as one model's errors mostly do."""
    latest, n = sample.latest[-SEARCHED:], sample.tried.shape[1]
    own, inputs = sample.learned[latest], sample.inputs[latest]
    x = sample.tried[rng.integers(len(sample.tried), size=(len(latest), CLIMBS))]
    x[:, 0] = own
    peaks = _climbed(model, sample, x.reshape(-1, n), inputs.repeat(CLIMBS, axis=0))
    reach, gains = np.geomspace(*REACH, NEIGHBOURS)[:, None] * sample.scale, []
    high, top = np.quantile(sample.rewards, [0.9, 1])
    for mine, tops, u in zip(own, peaks.reshape(x.shape), inputs, strict=True):
        around = tops[0] + reach * rng.standard_normal((NEIGHBOURS, n))
        rivals = np.vstack([mine, view.settable(np.vstack([tops, around]))])
        draws = model.draws(rivals, np.tile(u, (len(rivals), 1)), rng)
        best = np.minimum(draws.max(axis=1), top + CEILING * (top - high))
        gains.append(np.sort(np.maximum(best - draws[:, 0], 0)))
    return rng.permutation(np.mean(gains, axis=0))


def _climbed(model: Regression, sample: Sample, x: Array, u: Array) -> Array:
    """`x` after some steps uphill, which do not leave the range that has been tried."""
    low, high = sample.tried.min(axis=0), sample.tried.max(axis=0)
    strides = np.full(x.shape, FIRST_STRIDE)
    for step in range(STEPS):  # each stride halves when its slope turns
        slopes = model.slopes(x, u)
        strides = np.copysign(np.where(step * slopes * strides < 0, 0.5, 1) * strides, slopes)
        x = np.clip(x + strides * sample.scale, low, high)
    return x
