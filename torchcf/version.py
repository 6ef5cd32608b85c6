"""The release number."""

VERSION = __version__ = "0.2.0"
