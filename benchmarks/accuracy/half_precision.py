"""K-FAC with the tensor cores' rounding, beside K-FAC without it.

It needs no GPU. The `numpy` backend rounds the factors of each wide convolution as the kernels do,
and the tests show on the emulator that the two agree.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

import gpunewton as gn
from gpunewton.backends.cuda import candidates, tensor_cores
from gpunewton.backends.im2col import Im2col

from ..data import rows_of, splits
from ..tables import heading, row

_CARD: Any = SimpleNamespace(precision="auto", dtype=np.float32, architecture=80)
_DROPPED_BITS = 13  # of float32's fraction
_SMALLEST_NORMAL = 2.0**-14


def rounded(values: np.ndarray) -> np.ndarray:
    """To float16 under the scale of to_halves.cu. NumPy's own conversion is slow, so it gets only
    the subnormal values."""
    scale = np.float32(2.0 ** (15 - np.frexp(max(values.max(), -values.min()))[1]))
    scaled = values * scale
    is_subnormal = (np.abs(scaled) < _SMALLEST_NORMAL) & (scaled != 0)
    subnormal = scaled[is_subnormal].astype(np.float16)
    bits = scaled.view(np.uint32)
    bits += (bits >> _DROPPED_BITS & 1) + (2 ** (_DROPPED_BITS - 1) - 1)  # a tie goes to the even
    bits &= 2**32 - 2**_DROPPED_BITS
    scaled[is_subnormal] = subnormal
    return scaled / scale


@contextmanager
def rounding() -> Iterator[None]:
    exact = Im2col._matmul

    def product(own: Im2col, kernel: str, left: Any, right: Any, add_to: Any = None) -> Any:
        role = candidates.Role(True, own.node.index > 0)
        if tensor_cores.serves(own.node, role, _CARD, _CARD):
            return exact(own, kernel, rounded(left), rounded(right), add_to)
        return exact(own, kernel, left, right, add_to)

    with mock.patch.object(Im2col, "_matmul", product):
        yield


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--net", default="cnn5")
    parser.add_argument("--images", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    train, test = splits(args.folder)
    train = rows_of(train, np.random.default_rng(0).permutation(len(train.y))[: args.images])
    heading("seed", "float32", "float16")
    for seed in range(args.seeds):
        model = gn.Classifier(args.net, "kfac", preprocess="paper", backend="numpy", seed=seed)
        exact = model.fit(*train).score(*test)
        with rounding():
            halved = model.fit(*train).score(*test)
        row(seed, f"{exact:.2%}", f"{halved:.2%}")
