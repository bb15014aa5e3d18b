"""Runs one step of the report, which prints Markdown: a row as soon as it has one.

python -m benchmarks.gpu_report.step [--tiny] MODULE.FUNCTION [ARGUMENT ...]
"""

from __future__ import annotations

import argparse
import importlib
import warnings


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_report.step", description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="for the emulator")
    parser.add_argument("function")
    parser.add_argument("arguments", nargs="*")
    args = parser.parse_args()
    # Many fits here are short, or are of noise.
    warnings.filterwarnings("ignore", "the model (has learnt|never predicts)")
    module, _, function = args.function.partition(".")
    getattr(importlib.import_module(f"benchmarks.gpu_report.{module}"), function)(
        args.tiny, *args.arguments
    )


if __name__ == "__main__":
    main()
