"""Go on learning when the camera's view has changed by more than alignment can undo.

Learning starts afresh in the new view, and all that was learned is kept beside it. That is carried
over as soon as some map from the new features to the old lets the old models predict the new
results. If the camera is put back first, it simply returns.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cmore._util.checks import Array
from cmore.models.networks.mlp import with_inputs
from cmore.optimizers.rollouts import Rollouts
from cmore.optimizers.surrogate.encoder_schedule import EncoderSchedule
from cmore.optimizers.surrogate.regression import least_squares
from cmore.optimizers.surrogate.set_aside import SetAside
from cmore.optimizers.surrogate.state import FormerView, SurrogateState
from cmore.optimizers.surrogate.training import RETRAINED_ROLLOUTS, with_new_features
from cmore.optimizers.surrogate.view_maps import feature_map
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, linear_layers, start_params
from cmore.vision.encoder import FrameEncoder, is_unreadable
from cmore.vision.review import shows_new_view
from cmore.vision.rig import blank

NEW_VIEW_ROLLOUTS = 12  # unreadable in a row, which are also enough to find objects in
RETURN_ROLLOUTS = 3  # the latest of a batch, that the former encoder must read for it to return
RETRY_GROWTH = 1.25  # of the rollouts in the new view, from one attempt at a map to the next

_NEW_VIEW = (
    "the camera's view has changed too much to be aligned, so it is being learned anew, from the "
    "start. What was learned before is kept, and returns once the results show how the views relate"
)
_CARRIED_OVER = "what was learned in the camera's former view has been carried over to this one"
_RETURNED = (
    "the camera shows its former view again, so what was learned there is back in use, and the "
    "{} trial(s) in the other view are not learned from"
)


class Followed(NamedTuple):
    """The `state` and the `policy` that are to learn from the `batch`, and any warnings."""

    state: SurrogateState
    policy: NetworkPolicy
    batch: Rollouts
    messages: list[str]


def followed(
    state: SurrogateState, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
) -> Followed:
    """Before an update: leave the view, return to the former one, or join the two."""
    if (former := state.former) is not None and former.policy.encoder:
        if _reads(former.policy.encoder, batch[-RETURN_ROLLOUTS:]):
            back = replace(former.state, pending=state.pending)
            return Followed(back, former.policy, batch, [_RETURNED.format(len(state.buffer))])
        if _is_retry_due(len(state.buffer), len(batch)) and (both := _joined(state, policy, rng)):
            return Followed(*both, batch, [_CARRIED_OVER])
    aside, encoder = state.aside, policy.encoder
    if aside.in_a_row and encoder and aside.in_a_row + len(batch) >= NEW_VIEW_ROLLOUTS:
        unread = aside.rollouts[-aside.in_a_row :] + batch
        if shows_new_view(encoder, unread.contexts["pixels"][-NEW_VIEW_ROLLOUTS:]):
            return Followed(*_afresh(state, policy, len(unread)), unread, [_NEW_VIEW])
    return Followed(state, policy, batch, [])


def _reads(encoder: FrameEncoder, batch: Rollouts) -> bool:
    return not is_unreadable(encoder.encode(batch.contexts["pixels"]).findings).any()


def _is_retry_due(n: int, n_new: int) -> bool:
    steps = np.log([max(n, 1), n + n_new]) // np.log(RETRY_GROWTH)
    return bool(steps[1] > steps[0])


def _afresh(
    state: SurrogateState, policy: NetworkPolicy, n: int
) -> tuple[SurrogateState, NetworkPolicy]:
    """The start, for `n` rollouts in a new view. Of two former views, the better known is kept."""
    assert policy.encoder
    former = FormerView(
        replace(state, former=None, aside=SetAside(total=state.aside.total)), policy
    )
    if state.former and len(state.former.state.buffer) > len(state.buffer):
        former = state.former
    encoder, buffer = blank(policy.encoder.shape), state.buffer
    if len(buffer):
        matrix, offset = least_squares(buffer.sensors, start_params(policy, buffer.inputs))
    else:  # a given policy has had no readable frame
        n_sensors = len(policy.layers[0]) - len(policy.encoder.columns)
        typical = np.hstack([*(vars(each)["typical"] for each in policy.encoder.cameras)])
        row = np.pad(typical, (0, n_sensors))[None]
        matrix, offset = np.zeros((n_sensors, policy.n_params)), start_params(policy, row)[0]
    learned: dict[str, Any] = dict.fromkeys(
        ["start_layers", "input_range", "output_range", "model", "planner"]
    )
    start = replace(
        policy,
        layers=linear_layers(offset, matrix),
        factor=np.diag(state.first_sigma),
        encoder=encoder,
        network=NetworkSearch(),
        **learned,
    )
    schedule = EncoderSchedule.start(encoder.shape, encoder)
    fresh = SurrogateState(state.first_sigma, state.fixed_batch, schedule, former=former)
    return replace(
        fresh, vectors=state.vectors, pending=state.pending, live=min(state.live, n)
    ), start


def _joined(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> tuple[SurrogateState, NetworkPolicy] | None:
    """The former state with the new view's encoder and rollouts, if a map has been proved."""
    assert state.former
    old, new, former = state.former.state, state.buffer, state.former.policy
    if (found := feature_map(old, former, state)) is None:
        return None
    change = _with_sensors(*found, new.sensors.shape[1])
    back = least_squares(new.encoded @ found[0] + found[1], new.encoded)
    buffer = replace(old.buffer, encoded=old.buffer.encoded @ back[0] + back[1], frames=np.empty(0))
    schedule = state.encoder_schedule
    both = replace(old, buffer=buffer, encoder_schedule=schedule, pending=state.pending)
    carried = replace(former, encoder=policy.encoder, layers=with_inputs(former.layers, *change))
    both, carried = with_new_features(both, carried, former, old.buffer, change)
    buffer = buffer.extended(new, rng)
    untrained = max(len(new), min(len(buffer), RETRAINED_ROLLOUTS))
    live = old.live + state.live
    return replace(both, buffer=buffer, scales=None, untrained=untrained, live=live), carried


def _with_sensors(matrix: Array, offset: Array, n: int) -> tuple[Array, Array]:
    """An affine map of features, as one of all the inputs, which leaves `n` sensors as they are."""
    return block_diag(matrix, np.eye(n)), np.pad(offset, (0, n))
