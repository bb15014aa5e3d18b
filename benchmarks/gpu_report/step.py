"""Runs one step of the report, which prints Markdown: a row as soon as it has one.

python -m benchmarks.gpu_report.step [--tiny] MODULE.FUNCTION [ARGUMENT ...]
"""

from __future__ import annotations

import argparse
import importlib
import warnings

from gpunewton.backends.device import BackendUnavailable


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_report.step", description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="for the emulator")
    parser.add_argument("function")
    parser.add_argument("arguments", nargs="*")
    args = parser.parse_args()
    # Many fits here are short, or are of noise.
    warnings.filterwarnings("ignore", "the model (has learnt|never predicts)")
    module, _, function = args.function.partition(".")
    step = getattr(importlib.import_module(f"benchmarks.gpu_report.{module}"), function)
    try:
        step(args.tiny, *args.arguments)
    except BackendUnavailable as reason:
        raise SystemExit(f"there is no GPU to use: {reason}") from None


if __name__ == "__main__":
    main()
