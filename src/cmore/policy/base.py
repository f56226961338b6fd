"""Policies: the thing that is learned, and deployed."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmore import _storage
from cmore._storage.pickles import ARCHIVE, SOURCE, Attributes, PickledAsArchive, former_policy
from cmore._storage.records import attributes, from_fields, record_name, to_fields
from cmore._util.checks import Array, assign, check_bounds, frozen, real_array, shaped
from cmore._util.contexts import Features, Shape, as_batch, as_shape, featurize
from cmore._util.source import embed
from cmore.policy.decision import EXPLORING, LEARNED, Decision
from cmore.policy.request import Request
from cmore.policy.source import act_source, module_source
from cmore.vision.observations import DictLayout


class Policy(PickledAsArchive):
    """The immutable distribution N(mean(context), factor @ factor.T), clipped to `bounds`.

    A subclass is a frozen `stored` dataclass that has these five fields among its own.
    """

    factor: Array
    context_shape: Shape
    bounds: Array | None
    features: Features | None
    layout: DictLayout | None = None

    @property
    def n_params(self) -> int:
        """The number of parameters."""
        return len(self.factor)

    @property
    def covariance(self) -> Array:
        """The covariance of the exploration noise, Q."""
        return self.factor @ self.factor.T

    @property
    def entropy(self) -> float:
        """The differential entropy of the exploration noise, in nats."""
        constant = 0.5 * self.n_params * math.log(2 * math.pi * math.e)
        return constant + float(np.linalg.slogdet(self.factor)[1])

    def predict(self, contexts: ArrayLike) -> Array:
        """The mean parameters for one context, or for each of a batch."""
        return self._act(contexts, None)

    def sample(self, contexts: ArrayLike, rng: np.random.Generator | int | None = None) -> Array:
        """An exploring draw for one context, or for each of a batch."""
        return self._act(contexts, np.random.default_rng(rng))

    def save(self, path: _storage.PathLike) -> None:
        """Write the policy atomically as an `.npz` file, or for a path in `.py` as a module.

        The module defines `predict(context)` and needs NumPy alone.
        """
        if Path(path).suffix.lower() == ".py":
            text = module_source(self._source(), self.context_shape)
            data = (text + (self.layout.source() if self.layout else "")).encode()
        else:
            data = _storage.dumps("policy", policy_content(self))
        _storage.write_file(path, data)

    @staticmethod
    def load(path: _storage.PathLike, *, features: Features | None = None) -> Any:
        """Read a policy of any kind. Pass `features` again if it was a callable of your own."""
        content = _storage.loads("policy", Path(path).read_bytes(), str(path))
        return policy_from_content(content, features, str(path))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.n_params} parameters, "
            f"context_shape={self.context_shape}, entropy={self.entropy:.3g})"
        )

    def __setstate__(self, state: Attributes) -> None:
        kind = self._stored_kind()
        if kind and not state.keys() >= set(attributes(kind).values()):  # an earlier release's
            content = former_policy(kind, state)
            state = state | vars(policy_from_content(content, state["features"], SOURCE))
        vars(self).update(state)

    def _pack(self, state: Attributes) -> Attributes:
        if not (kind := self._stored_kind()):
            return state
        fields = {field: state.pop(held) for field, held in attributes(kind).items()}
        content = policy_content(from_fields(kind, fields))
        if isinstance(content["features"], str):  # a user's own callable, which pickle can hold
            state["features"] = self.features
        return state | {ARCHIVE: _storage.dumps("policy", content)}

    def _unpack(self, archive: bytes, state: Attributes) -> Attributes:
        content = _storage.loads("policy", archive, SOURCE)
        return vars(policy_from_content(content, state.get("features"), SOURCE))

    def _stored_kind(self) -> str | None:
        """The name in files of this class, or of its nearest base that has one."""
        return next(filter(None, map(record_name, type(self).__mro__)), None)

    @abstractmethod
    def _source(self) -> str:
        """Python that needs NumPy alone and defines `act(context)`: `predict` for one context."""

    @abstractmethod
    def _decisions(
        self, batch: Array, rng: np.random.Generator | None, request: Request | None = None
    ) -> list[Decision]:
        """The best setting for each context of a checked batch, or with `rng` one to try."""

    @abstractmethod
    def _act(self, contexts: ArrayLike, rng: np.random.Generator | None) -> Array:
        """The same as parameters alone, for one context or a batch as the caller gave it."""

    def _batch(self, contexts: Any) -> tuple[Array, bool]:
        """A checked batch of `contexts`, which may be dicts, and whether there was a single one."""
        flat = self.layout.flatten(contexts) if self.layout else contexts
        return as_batch(flat, self.context_shape)


@_storage.stored
@dataclass(frozen=True, eq=False, repr=False)
class LinearGaussianPolicy(Policy):
    """The immutable distribution N(offset + gain @ c, factor @ factor.T), clipped to `bounds`.

    c is the flattened context, or its `features` if there are any. The paper writes N(b + Kc, Q).
    """

    offset: Array
    gain: Array
    factor: Array
    context_shape: Shape
    bounds: Array | None = None
    features: Features | None = None
    layout: DictLayout | None = None
    # From `imitate`: a `NetworkPolicy` on keypoints that fits the demonstrations better, if any.
    _on_keypoints: Any = None

    def __post_init__(self) -> None:
        shape = as_shape(self.context_shape)
        offset = shaped("offset", self.offset, (None,))
        n = len(offset)
        gain = shaped("gain", self.gain, (n, math.prod(shape) if self.features is None else None))
        factor = shaped("factor", self.factor, (n, n))
        if np.linalg.slogdet(factor)[0] == 0:
            raise ValueError("factor: expected an invertible matrix, got a singular one")
        assign(self, offset=frozen(offset), gain=frozen(gain), factor=frozen(factor))
        assign(self, context_shape=shape, bounds=check_bounds(self.bounds, n))

    def _act(self, contexts: ArrayLike, rng: np.random.Generator | None) -> Array:
        batch, single = self._batch(contexts)
        params = means(self, feature_rows(self, batch))
        if rng is not None:
            params = params + rng.standard_normal(params.shape) @ self.factor.T
        if self.bounds is not None:
            params = np.clip(params, *self.bounds.T)
        return params[0] if single else params

    def _decisions(
        self, batch: Array, rng: np.random.Generator | None, request: Request | None = None
    ) -> list[Decision]:
        # A draw has no reason: all are alike, and scripts may take every "." for a decimal point.
        basis = LEARNED if rng is None else EXPLORING
        params = np.reshape(self._act(batch, rng), (len(batch), self.n_params))
        return [Decision(each, basis) for each in params]

    def _source(self) -> str:
        return act_source(
            f"OFFSET = {embed(self.offset)}\nGAIN = {embed(self.gain)}\n\n\n"
            "def _mean(row):\n    return OFFSET + GAIN @ row\n",
            self.features,
            self.bounds,
        )


def initial_policy(
    mean: ArrayLike,
    sigma: ArrayLike,
    context_shape: int | Sequence[int],
    bounds: ArrayLike | None = None,
    features: Features | None = None,
) -> LinearGaussianPolicy:
    """The policy that ignores the context and explores around `mean` by `sigma`."""
    layout = DictLayout.of(context_shape)
    shape = (layout.size,) if layout else as_shape(context_shape)
    offset = shaped("mean", mean, (None,))
    n = len(offset)
    if n == 0:
        raise ValueError("mean: expected at least one parameter, got none")
    spread = real_array("sigma", sigma)
    if spread.shape not in ((), (n,)):
        raise ValueError(f"sigma: expected one number or shape ({n},), got shape {spread.shape}")
    if spread.min() <= 0:
        raise ValueError(f"sigma: expected numbers above 0, got {spread.min()}")
    limits = check_bounds(bounds, n)
    if limits is not None and (outside := offset != np.clip(offset, *limits.T)).any():
        i = int(outside.argmax())
        raise ValueError(
            f"mean: expected parameter {i} within its bounds {limits[i].tolist()}, got {offset[i]}"
        )
    if features is not None and not callable(features):
        raise ValueError(f"features: expected a callable or None, got {features!r}")
    with np.errstate(all="ignore"):  # only the size of this probe's result matters
        size = math.prod(shape) if features is None else np.size(features(np.ones((1, *shape))))
    gain, factor = np.zeros((n, size)), np.eye(n) * spread
    return LinearGaussianPolicy(offset, gain, factor, shape, limits, features, layout)


def feature_rows(policy: LinearGaussianPolicy, batch: Array) -> Array:
    """The row of floats that `gain` multiplies, for each context of a checked batch."""
    return featurize(batch, policy.features, policy.gain.shape[1])


def means(policy: LinearGaussianPolicy, rows: Array) -> Array:
    """The unclipped mean for each row of features."""
    return policy.offset + rows @ policy.gain.T


def spreads(policy: Policy) -> Array:
    """The standard deviation of each parameter."""
    return np.linalg.norm(policy.factor, axis=1)


def expected_kl(new: LinearGaussianPolicy, old: LinearGaussianPolicy, rows: Array) -> float:
    """KL(new ‖ old), averaged over rows of features."""
    change = new.offset - old.offset + rows @ (new.gain - old.gain).T
    return gaussian_kl(change, new.factor, old.factor)


def gaussian_kl(change: Array, new: Array, old: Array) -> float:
    """The same for covariances with these factors, and a row for each `change` of the mean."""
    ratio, shift = np.linalg.solve(old, new), np.linalg.solve(old, change.T)
    spread = np.sum(ratio**2) - len(ratio) - 2 * np.linalg.slogdet(ratio)[1]
    return max(0.0, 0.5 * float(spread + np.sum(shift**2) / len(change)))


def policy_content(policy: Policy) -> dict[str, Any]:
    """What a file holds of a policy. Of a user's own callable it holds only the name."""
    features: Any = policy.features
    if features is not None and not _storage.is_stored(features):
        features = getattr(features, "__qualname__", type(features).__qualname__)
    unbounded = np.tile([-np.inf, np.inf], (policy.n_params, 1))
    kind, fields = to_fields(policy)
    return fields | {
        "kind": kind,
        "context_shape": np.array(policy.context_shape),
        "bounds": unbounded if policy.bounds is None else policy.bounds,
        "features": features,
    }


def policy_from_content(content: dict[str, Any], features: Features | None, source: str) -> Policy:
    """The inverse of `policy_content`, given the user's callable if there was one."""
    saved = content.get("features")
    if isinstance(saved, str) and features is None:
        raise ValueError(
            f"{source} was made with the callable features={saved}, and files hold no code: "
            "pass the same callable as features= when loading"
        )
    if not isinstance(saved, str) and features is not None:
        raise ValueError(f"features: expected None, as {source} was not made with a callable")
    with _storage.reading("file", source):
        shape = tuple(content["context_shape"].tolist())
        used = saved if features is None else features
        bounds = content["bounds"] if np.isfinite(content["bounds"]).any() else None
        fields = content | {"context_shape": shape, "bounds": bounds, "features": used}
        return from_fields(str(fields.pop("kind")), fields)
