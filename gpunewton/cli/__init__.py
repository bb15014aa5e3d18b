"""The `gpunewton` command. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..estimators import feature_cache
from ..support import gpu_errors, progress
from ..support.checks import USER_ERRORS
from ..support.display import Display
from ..support.text import printable_lines
from . import (
    audit,
    demo,
    doctor,
    evaluate,
    explain,
    export,
    launcher,
    plan,
    predict,
    profile,
    train,
)
from .options import UsageError

_COMMANDS = (train, predict, evaluate, audit, explain, export, demo, doctor, profile, plan)


class _Signalled(BaseException):
    """Its argument is the signal's number."""


def _raise_signal(number: int, _frame: object) -> None:
    raise _Signalled(number)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if launcher.rank() == 0:
        print(f"gpunewton: warning: {printable_lines(str(message))}", file=sys.stderr)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpunewton",
        description="Train convolutional networks with no learning rate to search for.",
        epilog="Run 'gpunewton COMMAND --help' for a command's options and examples.",
    )
    parser.add_argument("--version", action="version", version=f"gpunewton {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        summary, _, examples = (module.__doc__ or "").partition("\n\n")
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=summary,
            description=summary,
            epilog=f"examples:\n{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or each new option could break someone's abbreviation
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _with_names_attached(arguments: Sequence[str]) -> list[str]:
    """argparse would take a class such as -1 in `--class-weight -1=2` for an option."""
    attached: list[str] = []
    for word in arguments:
        if attached[-1:] in (["--class-weight"], ["--label-column"]) and not word.startswith("--"):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, 1 for an error, 2 for wrong usage, or 128 plus the number of a signal."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a class's letters
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(
        _with_names_attached(sys.argv[1:] if arguments is None else arguments)
    )
    advice = "; run the same command with --resume to go on" if args.command == "train" else ""
    handlers = {n: signal.signal(n, _raise_signal) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if args.command == "train":
                launcher.communicator()  # which finds this process's rank
            if args.command in ("train", "audit", "explain"):
                feature_cache.bound()
            shows = launcher.rank() == 0 and args.command not in ("doctor", "profile")
            display = Display(details=getattr(args, "verbose", False), is_command=True)
            with progress.shown_to(display if shows else None):
                status = int(args.run(args) or 0)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except UsageError as error:
        return launcher.fail(f"error: {error}", 2)
    except USER_ERRORS as error:
        return launcher.fail(f"error: {str(error) or 'out of memory'}", 1)
    except RuntimeError as error:
        if gpu_errors.cuda_status(error) is None:
            raise
        return launcher.fail(f"error: {error}{advice}", 1)
    except _Signalled as stop:
        return launcher.fail(f"interrupted{advice}", 128 + stop.args[0])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
