"""Modelled times of the `cuda` backend, from a replay of its machine code. They are not timings.

python -m benchmarks.gpu_model [--json] [--kernels] [--card NAME] [--case NET H W C]
"""

from __future__ import annotations

import argparse
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import emulated, problems
from ..problems import Preset
from . import jobs
from .cards import CARDS
from .recording import Recorder

_CASES = problems.CNN3, problems.COLOUR_CNN3, problems.CNN5, problems.RESNET9, problems.RESNET18
_PARTS = ("kernels", "libraries", "host", "all")


def _modelled(case: Preset, card: str, args: argparse.Namespace) -> dict[str, Any]:
    name, shape = case
    machine = emulated.machine()
    machine.architecture = CARDS[card].architecture
    machine.multiprocessors = CARDS[card].multiprocessors
    net = case.network()
    recorder = Recorder(machine, CARDS[card], net)
    if name in jobs.SOLVERS:
        found = jobs.of_steps(recorder, net, jobs.SOLVERS[name], not args.first)
    else:
        found = jobs.of_passes(recorder, net, args.images, not args.first)
    return {"network": name, "shape": shape, "card": card} | found


def _row(title: str, own: dict[str, Any]) -> str:
    times = "".join(f"{own['microseconds_per_image'][part]:>10.3f}" for part in _PARTS)
    return f"{title:<34}{own['launches']:>9}{own['bytes_per_image'] / 1e6:>9.3f}{times}"


def _show_kernels(rows: list[dict[str, Any]]) -> None:
    for row in rows:
        line = _row(f"  {row['layer']} {row['kernel']}", row)
        if "registers" in row:
            line += f"  {row['registers']} registers, {row['spilled_bytes']} bytes spilled"
            line += f", sectors {row['sector_use']:.0%}, conflicts {row['bank_conflicts']:.0%}"
            for use, share in row["issue_slots"].items():
                if share >= 0.05:
                    line += f", {use} {share:.0%}"
        print(line)


def _show(case: dict[str, Any], kernels: bool) -> None:
    print(f"\n{Preset(case['network'], case['shape'])}, {case['card']}")
    heading = "".join(f"{part:>10}" for part in (*_PARTS, "PyTorch"))
    print(f"{'modelled µs an image':<34}{'launches':>9}{'MB':>9}{heading}")
    for name, own in case["operations"].items():
        print(_row(name, own) + (f"{own['pytorch']:>10.3f}" if "pytorch" in own else ""))
        if kernels:
            _show_kernels(own["kernels"])
    for row in case["contests"] if kernels else ():
        entrants = (f"{name} {own:.3f}" for name, own in row["microseconds_per_image"].items())
        print(f"{row['layer']}, {row['job']}: {', '.join(entrants)}")
    if "images_per_second" in case:
        graph = "one graph" if case["step_is_one_graph"] else "no graph"
        print(f"{case['images_per_second']:,.0f} modelled images a second; a step is {graph}")


def _save(cases: list[dict[str, Any]], path: Path) -> None:
    """Only the totals, in place of those that the file has for the same cases."""
    figures = json.loads(path.read_text()) if path.exists() else {}
    for case in cases:
        operations = case["operations"].items()
        totals = {name: own["microseconds_per_image"]["all"] for name, own in operations}
        if "images_per_second" in case:
            totals = {"images_per_second": case["images_per_second"]}
        name = str(Preset(case["network"], case["shape"]))
        rounded = {key: float(f"{value:.3g}") for key, value in totals.items()}
        figures.setdefault(case["card"], {})[name] = rounded
    path.write_text(json.dumps(figures, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu_model", description=__doc__.splitlines()[0]
    )
    add = parser.add_argument
    add("--json", action="store_true")
    add("--kernels", action="store_true", help="a line for each kernel, and for each contest")
    add("--first", action="store_true", help="take each layer's first candidate, with no contest")
    add("--card", action="append", choices=CARDS)
    add("--images", type=int, default=3000, help="of a pass")
    problems.add_case_option(parser)
    add("--save", type=Path, help="write the totals here, as the tests read them")
    args = parser.parse_args()
    os.environ["GPUNEWTON_TUNE"] = "first"
    emulated.without_arithmetic()
    cases = []
    for case in problems.given_cases(args) or _CASES:
        for card in args.card or CARDS:
            cases.append(_modelled(case, card, args))
            if not args.json:
                _show(cases[-1], args.kernels)
    if faults := emulated.machine().faults:
        raise SystemExit(faults[0])
    if args.save:
        _save(cases, args.save)
    if args.json:
        cards = {name: asdict(card) for name, card in CARDS.items()}
        print(json.dumps({"kind": "a model, not timings", "cards": cards, "cases": cases}))


if __name__ == "__main__":
    main()
