"""The readers' errors that callers tell apart."""


class TooLargeError(ValueError):
    """A picture is past a limit on its size. It was refused from its header, before decoding."""
