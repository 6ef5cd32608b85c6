"""Warnings and hints about how a file was read. Nothing here changes a number."""
