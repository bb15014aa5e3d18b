"""Runs one module of a package as a subcommand.

The module's docstring is its help, and its `main` takes a parser to add options to. No other is
imported, since each needs packages of its own.
"""

from __future__ import annotations

import argparse
import ast
import importlib
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path


def _help_of(module: str) -> str:
    source = Path(importlib.util.find_spec(module).origin).read_text("utf-8")
    return ast.get_docstring(ast.parse(source))


def run(package: str, description: str, names: Sequence[str]) -> None:
    modules = {name: f"{package}.{name.replace('-', '_')}" for name in names}
    summaries = (f"  {name:<16}{_help_of(modules[name]).splitlines()[0]}" for name in names)
    style = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = argparse.ArgumentParser(
        f"python -m {package}", description=description, epilog="\n".join(summaries), **style
    )
    parser.add_argument("subcommand", choices=names, metavar="SUBCOMMAND")
    name = parser.parse_known_args(sys.argv[1:2])[0].subcommand
    del sys.argv[1]
    own = argparse.ArgumentParser(
        f"{parser.prog} {name}", description=_help_of(modules[name]), **style
    )
    importlib.import_module(modules[name]).main(own)
