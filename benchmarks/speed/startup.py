"""The seconds in which a new process reaches its first product."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial

from ..processes import printed_json
from ..tables import figure, heading, row
from ..timing import hardware, seconds

_FIRST_PRODUCT = """
import gpunewton as gn
net = gn.Network.preset({name!r}, (28, 28, 1))
gn.Objective(net, [[[0] * 28] * 28], [0], backend="cpu").gauss_newton(net.init()) @ net.init()
print(0)
"""
_IMPORT = """
import time
start = time.perf_counter()
import gpunewton
print(time.perf_counter() - start)
"""


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--nets", nargs="+", default=["cnn3", "cnn5"])
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()

    print(hardware("cpu"), "\n")
    heading("network", "seconds, with compiling", "seconds later")
    for name in args.nets:
        with tempfile.TemporaryDirectory() as cache:
            program = _FIRST_PRODUCT.format(name=name)
            process = partial(printed_json, "-c", program, GPUNEWTON_CACHE=cache)
            row(name, seconds(process), min(seconds(process) for _ in range(args.rounds)))
    importing = min(printed_json("-c", _IMPORT) for _ in range(args.rounds))
    print(f"\nOf that, `import gpunewton` takes {figure(importing)} s.")
