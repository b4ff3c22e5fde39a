"""The command line. Each command imports only what it needs, so that a solve starts quickly."""

from .run import main

__all__ = ["main"]
