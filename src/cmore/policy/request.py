"""What a caller knows or demands, besides the contexts. It needs NumPy alone."""

from collections.abc import Sequence
from typing import NamedTuple

from cmore._util.checks import Array

MIN_OVERTAKEN = 8  # results of later trials, after which a trial that waits is taken to be lost
MAX_PENDING = 192  # the latest that count: two plates of 96, whose cost grows with their square


class Request(NamedTuple):
    """All is in the optimiser's terms.

    Attributes:
        hold: For each parameter the value that it must have, or NaN if it is free.
        shared: Which parameters get one value for all the contexts.
        pending_contexts: The checked contexts of the trials that wait for their results.
        pending_params: Their parameters.
        last_context: The checked context of the latest result, which shows a frozen camera.
    """

    hold: Array | None = None
    shared: Array | None = None
    pending_contexts: Array | None = None
    pending_params: Array | None = None
    last_context: Array | None = None


def still_pending(numbers: Sequence[int], latest: int) -> list[int]:
    """Of the ascending `numbers` of the trials with no result, those that are not taken as lost.

    `latest` is the number of the latest trial. A trial is lost once the later trials that have a
    result are several, and no fewer than those that still wait.
    """
    numbers = list(numbers)[-MAX_PENDING:]
    return [
        number
        for waiting, number in zip(reversed(range(len(numbers))), numbers, strict=True)
        if latest - number - waiting < max(MIN_OVERTAKEN, waiting)
    ]
