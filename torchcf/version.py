"""The release number."""

VERSION = __version__ = "0.4.0"
