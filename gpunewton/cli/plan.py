"""Print the memory and the operations that Newton's method would take, without training.

gpunewton plan --net cnn5 --shape 32 32 3 --images 50000
gpunewton plan --images 60000 --memory-limit 500MB --json
"""

from __future__ import annotations

import argparse
import json
import math

from .. import backends
from ..engine.memory import Layout, MemoryModel
from ..solvers import Newton
from ..support.checks import format_bytes
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser, images=60_000)
    parser.add_argument(
        "--sample",
        type=options.count_or_share,
        default=0.05,
        metavar="X",
        help="a share or a count (0.05)",
    )
    parser.add_argument(
        "--pixel-bytes",
        type=options.positive,
        default=1,
        metavar="N",
        help="1 for 8-bit images, 4 for float32 (1)",
    )


def run(args: argparse.Namespace) -> None:
    net, backend = options.problem_network(args), backends.select(args.backend, args.dtype)
    sample = Newton(sample=args.sample).sample_size(args.images)
    with backend.active():
        backend.prepare(net.stages)
        model = MemoryModel(net, backend, args.memory_limit or math.inf)
        layout = next(model.layouts(sample, args.jacobian))
        gradient = Layout("free", "nothing", min(args.images, model.gradient_chunk()))
    memory = {
        "already in use": backend.memory_in_use(),
        "images": args.images * net.stages[0].inputs * args.pixel_bytes,
        "vectors": model.vector_bytes,
        "sample": sample * model.kept_bytes(layout),
    }
    # The gradient's chunks are at work only while the sample is not held.
    memory["chunks"] = max(
        model.working_bytes(layout), model.working_bytes(gradient) - memory["sample"]
    )
    flops = {
        "value": 2 * args.images * model.multiply_adds("value"),
        "gradient": 2 * args.images * model.multiply_adds("gradient"),
        "jacobian": 2
        * sample
        * model.multiply_adds("jacobian" if layout.jacobian == "stored" else "value"),
        "product": 2 * sample * model.multiply_adds(layout.jacobian),
    }
    peak = sum(memory.values())
    if args.json:
        summary = {"backend": backend.name, "jacobian": layout.jacobian, "sample": sample}
        print(json.dumps(summary | {"peak_bytes": peak, "bytes": memory, "flops": flops}))
        return
    print(
        f"{net}\n\n{backend.name} backend, {layout.jacobian} products, a sample of "
        f"{sample:,} images\n\nmemory"
    )
    for name, count in (memory | {"peak": peak}).items():
        print(f"  {name:<16}{format_bytes(count):>10}")
    print("\noperations, counting convolutions as dense")
    for name, count in flops.items():
        print(f"  {name:<16}{count / 1e9:>10,.1f} GFLOP")
