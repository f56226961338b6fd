"""The release, here so that every layer can record it in the files that it writes."""

__version__ = "0.1.0"
