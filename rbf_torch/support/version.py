"""The release. It stands here so that every layer can read it."""

__version__ = "0.5.0"
