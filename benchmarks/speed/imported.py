"""Milliseconds an image for torchvision's networks, imported and in PyTorch.

Ours trains the module's own parameters. PyTorch runs the same function with batch normalisation
folded, and channels last. It takes a product in two ways, and with two batch sizes. In a round each
side's least time counts. The table has their medians.
"""

from __future__ import annotations

import argparse
import warnings

import gpunewton as gn

from .. import problems, timing
from ..peers import vision
from ..peers.by_autograd import AutogradPeer
from . import versus
from .versus import OURS, PLAIN, Times, Way


def _measure(name: str, args: argparse.Namespace) -> Times:
    module = vision.random_module(name)
    net, theta = gn.from_torch(module, vision.SHAPE)
    X = problems.random_images(vision.SHAPE, args.images)
    peer = AutogradPeer(module, "cuda" if args.backend == "cuda" else "cpu")
    peer.check_agreement(net, theta, X[:2])
    ours = problems.our_passes(problems.objective(net, X, args.backend), theta)
    sizes = sorted({max(1, len(X) // 4), len(X)})
    ways = (Way(PLAIN, jobs, size) for size in sizes for jobs in peer.ways(X[:size]))
    return versus.measure(Way(OURS, ours, len(X)), ways, args.rounds)


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", default=["mobilenet_v3_small", "convnext_tiny"])
    parser.add_argument("--images", type=int, default=16)
    versus.add_options(parser)
    args = parser.parse_args()

    timing.keep_freed_memory()
    warnings.simplefilter("ignore", DeprecationWarning)
    print(timing.hardware(args.backend), "\n\nMilliseconds an image:\n")
    table = versus.Table((PLAIN,), 1e3, args.cg_steps)
    table.show_heading()
    for name in args.names:
        table.show(name, _measure(name, args))
