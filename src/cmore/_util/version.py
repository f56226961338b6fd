"""The release, here so that every layer can record it in the files that it writes."""

__version__ = "0.4.0"


def upgrade_advice(written_by: object) -> str:
    """What to do about a file of a newer format, given the release that it records, if any."""
    is_named = written_by not in (None, __version__)
    return "upgrade cmore" + f" to {written_by}, which wrote it" * is_named
