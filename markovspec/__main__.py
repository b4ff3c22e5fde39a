"""Lets `python -m markovspec` run the command line, as the installed `markovspec` command does."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
