"""Print the memory and the operations that a solver would take, without training.

gpunewton plan --net cnn5 --shape 32 32 3 --images 50000
gpunewton plan --net resnet18 --shape 224 224 3 --images 2000 --solver kfac --trainable 4
gpunewton plan --images 60000 --memory-limit 500MB --json
"""

from __future__ import annotations

import argparse
import json
import math
from typing import NamedTuple

from .. import backends
from ..engine.memory import MemoryPlan
from ..engine.objective import planned
from ..estimators import defaults
from ..solvers import NAMES, BatchNewton, Newton, resolve, with_settings
from ..solvers.base import AnySolver
from ..solvers.batch_newton_pace import sample_size
from ..solvers.minibatch import MinibatchSolver
from ..support.checks import format_bytes
from . import options
from .options import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser, images=60_000)
    add = parser.add_argument
    add("--solver", default="auto", choices=NAMES, help="(auto)")
    add(
        "--sample",
        type=options.count_or_share,
        metavar="X",
        help="Newton's: a share or a count (0.05)",
    )
    add("--precondition", action="store_true", help="Newton's CG, by Kronecker factors")
    add("--batch-size", type=options.positive, metavar="N", help="(the solver's own)")
    add(
        "--pixel-bytes",
        type=options.positive,
        default=1,
        metavar="N",
        help="1 for 8-bit images, 4 for float32 (1)",
    )


class _Pace(NamedTuple):
    """The images that a solver's step takes."""

    batch: int  # the most, for a gradient
    sample: int  # for products
    details: dict[str, object]
    heading: str


def _pace(solver: AnySolver, plan: MemoryPlan, images: int, jacobian: str) -> _Pace:
    if isinstance(solver, Newton):
        sample = solver.sample_size(images)
        jacobian = next(plan.layouts(sample, jacobian)).jacobian
        heading = f"{jacobian} products, a sample of {sample:,} images"
        return _Pace(images, sample, {"jacobian": jacobian, "sample": sample}, heading)
    if isinstance(solver, BatchNewton):
        first = solver.first_batch(images)
        sample = min(sample_size(images), images)
        heading = f"{solver.name}, batches from {first:,} images, a sample of {sample:,}"
        return _Pace(
            images, sample, {"jacobian": "free", "sample": sample, "batch_size": first}, heading
        )
    assert isinstance(solver, MinibatchSolver)
    batch = min(solver.images_a_step, images)
    heading = f"{solver.name}, {solver.iterations} epochs in batches of {batch:,} images"
    return _Pace(batch, 0, {"batch_size": batch, "epochs": solver.iterations}, heading)


def run(args: argparse.Namespace) -> None:
    net, device = options.problem_network(args), backends.select(args.backend, args.dtype)
    given = {
        name: value
        for name in ("sample", "precondition", "batch_size")
        if (value := getattr(args, name))
    }
    if args.solver == "auto" and args.jacobian != "auto":
        given["jacobian"] = args.jacobian
    elif args.solver != "auto" and (wrong := set(given) - set(resolve(args.solver).get_params())):
        raise UsageError(
            f"--{wrong.pop().replace('_', '-')} is no setting of --solver {args.solver}"
        )
    asked = with_settings(args.solver, given)
    asked.check()
    solver = defaults.from_scratch(asked, net, args.images).solver
    frozen = net.frozen_layers(args.trainable)
    inference = planned(net, solver, args.images, frozen, device, args.memory_limit)
    plan, summary = inference.memory, {"backend": device.name, "solver": solver.name}
    memory = {
        "already in use": device.memory_in_use(),
        "images": args.images * math.prod(net.input_shape) * args.pixel_bytes,
    }
    with device.active():
        batch, sample, details, heading = _pace(solver, plan, args.images, args.jacobian)
        jacobian = str(details.get("jacobian"))
        memory |= plan.forecast(batch, sample, jacobian)
    multiply_adds = plan.costs.multiply_adds
    flops = {work: 2 * args.images * multiply_adds(work) for work in ("value", "gradient")}
    if sample:
        flops["jacobian"] = (
            2 * sample * multiply_adds("jacobian" if jacobian == "stored" else "value")
        )
        flops["product"] = 2 * sample * multiply_adds(jacobian)
    else:
        flops["all epochs"] = solver.iterations * flops["gradient"]
    peak, least = sum(memory.values()), math.ceil(plan.least())
    if args.json:
        figures = {"peak_bytes": peak, "least_memory_limit": least, "bytes": memory, "flops": flops}
        print(json.dumps(summary | details | figures))
        return
    print(f"{net}\n\n{device.name} backend, {heading}\n\nmemory")
    for name, count in (memory | {"peak": peak}).items():
        print(f"  {name:<16}{format_bytes(count):>10}")
    print("\noperations, counting convolutions as dense")
    for name, count in flops.items():
        print(f"  {name:<16}{count / 1e9:>10,.1f} GFLOP")
