"""An update that cannot be made: which trials are to blame, and what to do about it."""

from collections.abc import Callable
from itertools import cycle, islice

_MAX_LISTED = 10  # trials in a message


class UpdateError(ValueError):
    """The optimiser raised an error on a batch, because of one or more of `trials`."""

    def __init__(self, cause: str, trials: list[int]) -> None:
        super().__init__(cause, trials)
        self.cause, self.trials = cause, trials

    def __str__(self) -> str:
        first, *others = self.trials
        if not others:
            return (
                f"trial {first} cannot be learned from ({self.cause}): correct it with `cmore "
                f"amend`, or leave it out with `cmore amend --trial {first} --drop`"
            )
        listed = ", ".join(map(str, self.trials[:_MAX_LISTED]))
        more = f" and {len(self.trials) - _MAX_LISTED} more" * (len(self.trials) > _MAX_LISTED)
        return (
            f"trials {listed}{more} cannot be learned from ({self.cause}): correct or --drop any "
            "that are wrong with `cmore amend`, or change the method with `cmore configure`"
        )


def suspects(batch: list[int], learn: Callable[[list[int]], object]) -> list[int]:
    """The trials on which `learn(batch)` fails, found by bisection.

    Each half is repeated to the size of the batch, so that it makes an update. The search ends at
    one trial, or where neither half fails by itself. If every trial tried fails, the fault is
    unlikely to be theirs, and the whole batch is returned.
    """

    def fails(some: list[int]) -> bool:
        try:
            learn(list(islice(cycle(some), len(batch))))
        except UpdateError:
            return True
        return False

    left, any_passed = batch, False
    while len(left) > 1:
        halves = left[: len(left) // 2], left[len(left) // 2 :]
        failing = list(filter(fails, halves))
        any_passed |= len(failing) < 2
        if not failing:
            break
        left = failing[0]
    return left if any_passed else batch
