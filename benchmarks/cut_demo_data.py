"""Cuts the demo's images from Debian's dataset-fashion-mnist: the first of each class.

python -m benchmarks.cut_demo_data [FOLDER]
"""

from __future__ import annotations

import sys

import numpy as np

import gpunewton as gn
from gpunewton.cli.demo import DATA

DEBIAN_FOLDER = "/usr/share/datasets/fashion-mnist"
PER_CLASS = {"train": 500, "test": 100}


def main() -> None:
    arrays = {}
    for split, count in PER_CLASS.items():
        X, y = gn.read_dataset(sys.argv[1] if sys.argv[1:] else DEBIAN_FOLDER, split)
        rows = np.sort(np.concatenate([np.flatnonzero(y == k)[:count] for k in range(10)]))
        arrays |= {f"x_{split}": X[rows, :, :, 0], f"y_{split}": y[rows].astype(np.uint8)}
    np.savez_compressed(DATA, **arrays)


if __name__ == "__main__":
    main()
