"""Reads the words of a command line into options, by the table in `commands.py`.

The first word names the command. Options and other words may then stand in any order. A mistake
raises `UsageError`, with a hint at what was probably meant.
"""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from markovspec import __version__
from markovspec.errors import nearest, shorten, unknown

from .arguments import UsageError
from .commands import COMMANDS, Command

_OUTPUT_FORMS = ("json", "latex", "tikz")  # options that exclude each other
_ASSIGNMENT = re.compile(r"-{0,2}(\w+=[^=].*)")  # c=22 or --c=22


class _Parser(argparse.ArgumentParser):
    """It raises an error, where argparse would print the usage and end the process."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f'{message}\nSee "{self.prog} --help".')


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options by name. The attribute `run` is the function that carries out the command."""
    name = argv[0] if argv else None
    if name not in COMMANDS:
        overview = _overview_parser()
        overview.parse_known_args(argv[:1])  # --help and --version end here
        overview.error(unknown("command", name, COMMANDS) if argv else "name a command.")
    command = COMMANDS[name]
    parser = _command_parser(name, command)
    args, unread = parser.parse_known_intermixed_args(argv[1:])
    if unread:
        parser.error(f'unknown argument "{shorten(unread[0])}".{_hint(unread[0], command)}')
    forms = [f"--{form}" for form in _OUTPUT_FORMS if getattr(args, form, False)]
    if len(forms) > 1:
        parser.error(f"pass {forms[0]} or {forms[1]}, not both.")
    return args


def _overview_parser() -> _Parser:
    """The parser of a line without a command, whose help lists the commands."""
    listing = "\n".join(f"  {name:<11}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        "markovspec",
        usage="markovspec COMMAND MODEL [options]",
        description=f"Solve queueing models that are declared as rules.\n\ncommands:\n{listing}",
        epilog='Try "markovspec solve mmc_retrial", or "markovspec COMMAND --help".',
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"markovspec {__version__}")
    return parser


def _command_parser(name: str, command: Command) -> _Parser:
    description = f"{command.summary[0].upper()}{command.summary[1:]}."
    parser = _Parser(f"markovspec {name}", description=description, allow_abbrev=False)
    for option, settings in command.options.items():
        parser.add_argument(option, **settings)
    parser.set_defaults(run=command.run)
    return parser


def _hint(word: str, command: Command) -> str:
    """A sentence on what an unknown word may have been meant as; or nothing."""
    if word.startswith("-"):
        options = [option for option in command.options if option.startswith("--")]
        similar = nearest(word.partition("=")[0], options)
        if similar:
            return f' Did you mean "{similar}"?'
    assignment = _ASSIGNMENT.fullmatch(word)
    if assignment and "--set" in command.options:
        return f" To give a parameter a value, write: --set {shorten(assignment[1])}"
    return ""
