"""The words with which logs say how a rollout ended."""

import re
from functools import lru_cache

from cmore.problem.readings import header_key

_WORDS = {
    "completed": "completed complete done finished ok success successful succeeded pass passed",
    "failed": (
        "failed fail failure error errored aborted abort abandoned crashed crash cancelled "
        "canceled killed timeout timedout interrupted invalid pruned stopped earlystopped nok"
    ),
    "unfinished": "pending running waiting queued new started inprogress candidate staged",
    "dropped": "dropped",
}
_STATUS_OF_WORD = {word: status for status, words in _WORDS.items() for word in words.split()}
_IGNORED = re.compile(r"^trial(state|status)\.|[\s_-]")  # as in Optuna's TrialState.FAIL


def parse_status(cell: object) -> str | None:
    """One of "completed", "failed", "unfinished" and "dropped", or None for an unknown word."""
    return _status_of(cell) if isinstance(cell, str) else None


@lru_cache(maxsize=64)  # a log repeats a few words on every row
def _status_of(word: str) -> str | None:
    return _STATUS_OF_WORD.get(_IGNORED.sub("", header_key(word)))
