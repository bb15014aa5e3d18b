"""Launches, bytes and modelled times of the `cuda` backend. These are counts and a model, not
timings.

python -m benchmarks.gpu_model [--json] [--kernels] [--case NET H W C]
"""

from __future__ import annotations

import argparse
import json
import os
from collections import Counter, defaultdict
from typing import Any

import numpy as np

import gpunewton as gn
from tests.gpu import emulator

from .. import common
from .cards import CARDS, pytorch_launches
from .recording import Launch, Recorder, real_choices

HOT = 0.05  # of an operation's time on an A100
PATHS = {"tuned": "first", "plain": "off"}  # by the value of GPUNEWTON_TUNE


def _record(machine: Any, net: gn.Network, images: int) -> dict[str, list[Launch]]:
    X = np.random.default_rng(0).standard_normal((images, *net.input_shape), np.float32)
    recorder, start = Recorder(machine, real_choices(net, X, net.init(0))), net.init(0)
    f = gn.Objective(net, X, np.arange(images) % 10, backend="cuda")
    theta, v, kept = f.vector("theta", start), f.vector("v", net.init(1)), []
    with recorder.watching():
        found = {
            "loss": recorder.of(lambda: f.value(theta)),
            "gradient": recorder.of(lambda: f.value_and_gradient(theta)),
            "jacobian": recorder.of(lambda: kept.append(f.gauss_newton(theta, jacobian="stored"))),
            "product": recorder.of(lambda: kept.pop() @ v),
        }
        found["cg_step"] = recorder.of_a_step(f, gn.Newton(1, 1.0), start)
        return found | {"kfac_step": recorder.of_a_step(f, gn.KFAC(1, batch_size=128), start)}


def _totals(launches: list[Launch], images: int) -> dict[str, Any]:
    micros = {
        name: 1e6 * sum(each.seconds(card) for each in launches) / images
        for name, card in CARDS.items()
    }
    return {
        "launches": len(launches),
        "bytes_per_image": sum(each.traffic for each in launches) / images,
        "microseconds_per_image": micros,
    }


def _pytorch(net: gn.Network, operation: str, images: int, tf32: bool) -> dict[str, Any]:
    own = [
        (4 * images * values, 2 * images * work)
        for values, work in pytorch_launches(net, operation)
    ]
    micros = {
        name: 1e6 * sum(card.library_seconds(*each, tf32) for each in own) / images
        for name, card in CARDS.items()
    }
    return {
        "launches": len(own),
        "bytes_per_image": sum(each[0] for each in own) / images,
        "microseconds_per_image": micros,
    }


def _kernels(launches: list[Launch], images: int) -> list[dict[str, Any]]:
    groups, rows = defaultdict(list), []
    for each in launches:
        groups[each.layer, each.kernel].append(each)
    whole = _totals(launches, images)["microseconds_per_image"]["A100"]
    for (layer, kernel), own in groups.items():
        row = {"layer": layer, "kernel": kernel} | _totals(own, images)
        if own[0].issued is not None:
            counts, facts = (
                sum((each.issued for each in own), Counter()),
                {n: own[0].facts(c) for n, c in CARDS.items()},
            )
            row |= {
                "hot": row["microseconds_per_image"]["A100"] >= HOT * whole,
                "sector_use": counts["bytes used"] / max(counts["bytes touched"], 1),
                "bank_conflicts": counts["conflicts"] / max(counts["shared wavefronts"], 1),
                "registers": facts["A100"].registers,
                "spilled_bytes": max(each.spilled_bytes for each in facts.values()),
                "occupancy": {
                    name: CARDS[name].occupancy(each, own[0].threads)
                    for name, each in facts.items()
                },
                "inner_loop_fma_share": facts["A100"].inner_loop_fma_share,
                "warp_instructions_per_image": {
                    k: counts[k] / images for k in ("fma", "real", "other", "wavefronts")
                },
            }
        rows.append(row)
    return rows


def model(
    machine: Any, name: str, shape: common.Shape, images: int, paths: list[str]
) -> dict[str, Any]:
    net, recorded = gn.Network.preset(name, shape), {}
    for path in paths:
        os.environ["GPUNEWTON_TUNE"] = PATHS[path]
        recorded[path] = _record(machine, net, images)
    operations = {}
    for operation in ("loss", "gradient", "jacobian", "product"):
        own = operations[operation] = {
            path: _totals(recorded[path][operation], images) for path in paths
        }
        if operation != "jacobian":
            own |= {
                f"pytorch_{kind}": _pytorch(net, operation, images, kind == "tf32")
                for kind in ("float32", "tf32")
            }
        own["kernels"] = _kernels(recorded["tuned"][operation], images)
    steps = {
        step: {path: len(recorded[path][step]) for path in paths}
        for step in ("cg_step", "kfac_step")
    }
    return {
        "network": name,
        "shape": shape,
        "images": images,
        "operations": operations,
        "launches": steps,
    }


def _show(case: dict[str, Any], kernels: bool) -> None:
    print(f"\n{case['network']}, {'x'.join(map(str, case['shape']))}; launches {case['launches']}")
    print(f"{'':<34}{'launches':>9}{'MB':>8}", *(f"{name + ' µs':>12}" for name in CARDS))
    for operation, paths in case["operations"].items():
        rows = [(f"{operation}, {path}", own) for path, own in paths.items() if path != "kernels"]
        for title, own in rows + [
            (f"  {row['layer']} {row['kernel']}", row) for row in paths["kernels"] * kernels
        ]:
            times = "".join(f"{micros:>13.3f}" for micros in own["microseconds_per_image"].values())
            line = f"{title:<34}{own['launches']:>9}{own['bytes_per_image'] / 1e6:>8.3f}{times}"
            if "registers" in own:
                line += f"  sectors {own['sector_use']:4.0%}, registers {own['registers']:3}"
                line += f", conflicts {own['bank_conflicts']:3.0%}"
                line += f", occupancy {own['occupancy']['A100']:4.0%}"
                line += f", FMA {own['inner_loop_fma_share']:3.0%}"
                line += f", {own['spilled_bytes']} bytes spilled" * bool(own["spilled_bytes"])
            print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu_model", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--kernels", action="store_true", help="a line for each kernel")
    parser.add_argument("--no-plain", action="store_true", help="leave out the plain path")
    parser.add_argument("--images", type=int, default=3000)
    parser.add_argument("--case", nargs=4, action="append", metavar=("NET", "H", "W", "C"))
    args = parser.parse_args()
    machine, cases = emulator.install(1, 40 * 2**30), []
    gn.backends.select("cuda", "float32")  # which must see right results
    machine.is_dry = True
    for name, shape in [(n, tuple(map(int, s))) for n, *s in args.case or []] or common.CASES:
        cases.append(model(machine, name, shape, args.images, list(PATHS)[: 2 - args.no_plain]))
        if not args.json:
            _show(cases[-1], args.kernels)
    assert not machine.faults, machine.faults[0]
    if args.json:
        cards = {name: card._asdict() for name, card in CARDS.items()}
        print(json.dumps({"kind": "a model, not timings", "cards": cards, "cases": cases}))


if __name__ == "__main__":
    main()
