"""The peak memory of a Newton iteration, beside what `gpunewton plan` says."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np

import gpunewton as gn

from ..problems import CNN3, CNN5, Preset, Shape
from ..processes import calling, printed_json
from ..tables import heading, row
from ..timing import hardware

_PROBLEMS = (CNN3, 60_000, None), (CNN3, 60_000, "300MB"), (CNN5, 50_000, None)


def print_peak_bytes(name: str, shape: Shape, images: int, limit: str | None) -> None:
    X = np.random.default_rng(0).integers(0, 256, (images, *shape), np.uint8)
    model = gn.Classifier(name, gn.Newton(1, cg_max_iter=2), backend="cpu", memory_limit=limit)
    with warnings.catch_warnings(action="ignore"):  # that it learns nothing from noise
        model.fit(X, np.arange(images) % 10)
    # Not getrusage, whose peak starts from that of the parent process.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(1024 * int(kilobytes))


def _planned_bytes(case: Preset, images: int, limit: str | None) -> int:
    options = ["--net", case.name, "--shape", *case.shape, "--images", images]
    options += ["--solver", "newton", "--backend", "cpu", "--json"]
    if limit:
        options += ["--memory-limit", limit]
    return printed_json("-m", "gpunewton", "plan", *options)["peak_bytes"]


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--images", type=int, help="(as many as MNIST and CIFAR-10 have)")
    args = parser.parse_args()

    print(hardware("cpu"), "\n")
    heading("network", "images", "memory_limit", "peak", "planned")
    for case, usual_images, limit in _PROBLEMS:
        images = args.images or usual_images
        peak = printed_json(*calling(print_peak_bytes, *case, images, limit))
        sizes = (f"{size / 1e6:,.0f} MB" for size in (peak, _planned_bytes(case, images, limit)))
        row(case, f"{images:,}", limit or "none", *sizes)
