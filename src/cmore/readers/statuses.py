"""The words with which logs say how a rollout ended."""

import re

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


def parse_status(word: object) -> str | None:
    """One of "completed", "failed", "unfinished" and "dropped", or None for an unknown word."""
    bare = re.sub(r"^trial(state|status)\.|[\s_-]", "", str(word).casefold())
    return _STATUS_OF_WORD.get(bare)
