"""Milliseconds an image for torchvision's and timm's networks, imported and in PyTorch.

Ours trains the module's own parameters. PyTorch runs the same function with batch normalisation
folded, and channels last. It takes two batch sizes, and a product in two ways. In a round each
side's least time counts. The table has their medians.
"""

from __future__ import annotations

import argparse
import time
import warnings

import gpunewton as gn

from .. import problems, timing
from ..peers import vision
from ..peers.by_autograd import AutogradPeer
from . import versus
from .versus import OURS, PLAIN, Times, Way


def _measure(name: str, args: argparse.Namespace) -> Times:
    shape = args.side, args.side, 3
    module = vision.random_module(name, args.side)
    net, theta = gn.from_torch(module, shape)
    X = problems.random_images(shape, args.images)
    peer = AutogradPeer(module, "cuda" if args.backend == "cuda" else "cpu")
    peer.check_outputs(net, theta, X[:2], args.backend)
    if args.products:
        peer.check_product(net, X[:2], args.backend)
    passes = problems.our_passes if args.products else problems.loss_and_gradient
    ours = passes(problems.objective(net, X, args.backend), theta)
    sizes = sorted({max(1, len(X) // 4), len(X)})
    ways = (Way(PLAIN, jobs, size) for size in sizes for jobs in peer.ways(X[:size], args.products))
    clock = time.process_time if args.cpu_time else time.perf_counter
    return versus.measure(Way(OURS, ours, len(X)), ways, args.rounds, clock)


def main(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", default=["mobilenet_v3_small", "efficientnet_b0", "convnext_tiny"])
    add("--images", type=int, default=8)
    add("--side", type=int, default=vision.SHAPE[0], help="of the images")
    add("--products", action="store_true", help="those too, which takes many times as long")
    add("--cpu-time", action="store_true", help="for a busy machine, with OMP_NUM_THREADS=1")
    versus.add_options(parser)
    args = parser.parse_args()

    timing.keep_freed_memory()
    warnings.simplefilter("ignore", DeprecationWarning)
    print(timing.hardware(args.backend), "\n\nMilliseconds an image:\n")
    table = versus.Table((PLAIN,), 1e3, args.cg_steps)
    table.show_heading()
    for name in args.names:
        table.show(name, _measure(name, args))
