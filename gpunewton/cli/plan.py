"""Print the memory and the operations that a solver would take, without training.

gpunewton plan --net cnn5 --shape 32 32 3 --images 50000
gpunewton plan --net resnet18 --shape 224 224 3 --images 2000 --solver kfac --trainable 4
gpunewton plan --images 60000 --memory-limit 500MB --json
"""

from __future__ import annotations

import argparse
import json
import math

from .. import backends
from ..engine.inference import Inference
from ..engine.memory import MemoryPlan
from ..engine.objective import set_aside
from ..estimators import defaults
from ..solvers import NAMES, BatchNewton, Newton, resolve, with_settings
from ..solvers.batch_newton_pace import first_batch, sample_size
from ..solvers.minibatch import MinibatchSolver
from ..support.checks import format_bytes
from . import options
from .options import UsageError

Figures = dict[str, int]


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


def _newton(
    plan: MemoryPlan, images: int, sample: int, jacobian: str
) -> tuple[Figures, Figures, str]:
    layout = next(plan.layouts(sample, jacobian))
    layout = layout._replace(chunk=min(layout.chunk, sample))
    kept = sample * plan.kept_bytes(layout)
    # A chunk's patches are at work and kept at once.
    twice = layout.chunk * (
        plan.kept_bytes(layout) - plan.kept_bytes(layout._replace(keep="inputs"))
    )
    # The gradient's chunks are at work only while the sample is not held.
    gradient = plan.working_bytes("gradient", min(images, plan.chunk("gradient")))
    memory = {
        "sample": kept,
        "chunks": max(
            plan.working_bytes(layout.work, layout.chunk) - max(twice, 0), gradient - kept
        ),
    }
    flops = {
        "jacobian": 2
        * sample
        * plan.multiply_adds("jacobian" if layout.jacobian == "stored" else "value"),
        "product": 2 * sample * plan.multiply_adds(layout.jacobian),
    }
    return memory, flops, layout.jacobian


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
    frozen = net.nodes_before(net.frozen_layers(args.trainable))
    inference = Inference(net, device, args.memory_limit, frozen=frozen)
    plan, summary = inference.memory, {"backend": device.name, "solver": solver.name}
    set_aside(inference, solver, args.images)
    plan.enforce()
    memory = {
        "already in use": device.memory_in_use(),
        "images": args.images * math.prod(net.input_shape) * args.pixel_bytes,
    }
    memory |= {name: count for name, count in plan.resident.items() if count}
    flops = {work: 2 * args.images * plan.multiply_adds(work) for work in ("value", "gradient")}
    with device.active():
        if isinstance(solver, Newton):
            sample = solver.sample_size(args.images)
            own_memory, own_flops, jacobian = _newton(plan, args.images, sample, args.jacobian)
            memory, flops = memory | own_memory, flops | own_flops
            details: dict[str, object] = {"jacobian": jacobian, "sample": sample}
            heading = f"{jacobian} products, a sample of {sample:,} images"
        elif isinstance(solver, BatchNewton):
            batch = min(first_batch(args.images), args.images)
            sample = min(sample_size(args.images), args.images)
            own_memory, own_flops, jacobian = _newton(plan, args.images, sample, "free")
            factors = plan.working_bytes("factors", min(plan.sampled_images, plan.chunk("factors")))
            own_memory["chunks"] = max(own_memory["chunks"], factors - own_memory["sample"])
            memory, flops = memory | own_memory, flops | own_flops
            details = {"jacobian": jacobian, "sample": sample, "batch_size": batch}
            heading = f"{solver.name}, batches from {batch:,} images, a sample of {sample:,}"
        else:
            assert isinstance(solver, MinibatchSolver)
            batch, works = (
                min(solver.images_a_step, args.images),
                ["gradient"] + ["factors"] * ("factors" in memory),
            )
            memory["chunks"] = max(
                plan.working_bytes(work, min(batch, plan.chunk(work))) for work in works
            )
            flops["all epochs"] = solver.iterations * flops["gradient"]
            details = {"batch_size": batch, "epochs": solver.iterations}
            heading = f"{solver.name}, {solver.iterations} epochs in batches of {batch:,} images"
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
