"""What a caller is told about an error: a message, and a code that is also the exit code."""

from cmore.study import ConflictError

BAD_INPUT = 2  # nothing changed, and the same request will fail again
REFUSED = 3  # a sound request that conflicts with what is stored
SYSTEM = 4  # such as a full disk or a held lock: worth trying again
EXPECTED = (ValueError, OSError, ImportError, MemoryError)  # any other error is a bug


def describe(error: BaseException) -> tuple[str, int]:
    """The message and the code for an error."""
    message = str(error) or type(error).__name__
    if not isinstance(error, EXPECTED):
        message = f"unexpected {error!r}"
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    if isinstance(error, ConflictError | FileExistsError):
        return message, REFUSED
    user_errors = (ValueError, FileNotFoundError, IsADirectoryError, NotADirectoryError)
    return message, BAD_INPUT if isinstance(error, user_errors) else SYSTEM
