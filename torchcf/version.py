"""The release number."""

VERSION = __version__ = "0.5.0"
