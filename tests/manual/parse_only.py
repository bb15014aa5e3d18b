"""Takes each command on standard input as far as its own argument parser, and no further.

It is a program of its own, since it changes argparse and starts modules from all over the
repository. It prints what is wrong with each command, as JSON.
"""

import argparse
import contextlib
import io
import json
import runpy
import sys


class _Parsed(BaseException):
    pass


def _stop_after_parsing():
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(*arguments):
        raise _Parsed(parse(*arguments))

    argparse.ArgumentParser.parse_args = parse_and_stop


def _complaint(module, *arguments):
    sys.argv = [module, *arguments]
    said = io.StringIO()
    try:
        with contextlib.redirect_stderr(said):
            runpy.run_module(module, run_name="__main__", alter_sys=True)
    except _Parsed as parsed:
        inner = getattr(parsed.args[0], "module", None) if module == "tests.gpu.run" else None
        return _complaint(*inner) if inner else None
    except SystemExit:
        return said.getvalue() or "it ended before it parsed its arguments"
    except ImportError as error:
        return f"{type(error).__name__}: {error}"
    return "it has no argument parser"


if __name__ == "__main__":
    _stop_after_parsing()
    print(json.dumps([_complaint(*command) for command in json.load(sys.stdin)]))
