"""Read the command line, and turn a failure into one message and an exit status."""

import argparse
import io
import sys
from collections.abc import Sequence
from typing import NoReturn

from coexist.cli import clean, listing, receive, run
from coexist.support.software import __version__
from coexist.support.terminal import printable

BAD_INPUT = 2  # argparse's status for a bad command line
INTERRUPTED = 130  # the shell's status for Ctrl-C

COMMANDS = {
    "list": (listing, "show the chapters that take parameters, with their defaults"),
    "run": (run, "rerun a chapter with other parameters"),
    "receive": (receive, "remove the radars from your own blocks"),
    "clean": (clean, "remove the radars from a recording of I/Q samples"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # it may quote a file's name


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    parser = _Parser(
        prog="coexist", description="Remove unknown radar interference from a communication signal."
    )
    parser.add_argument("--version", action="version", version=f"coexist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a title or a path may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return COMMANDS[args.command][0].main(args)
    except BrokenPipeError:  # the reader has seen enough, as in `coexist list | head`
        return 1
    except (ValueError, OSError) as error:
        filename = getattr(error, "filename", None)
        cause = (
            f"{filename}: {error.strerror}" if isinstance(error, OSError) and filename else error
        )
        print(f"coexist {args.command}: {printable(cause)}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print(f"coexist {args.command}: interrupted", file=sys.stderr)
        return INTERRUPTED
