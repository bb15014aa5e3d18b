"""How the audit ranks the known wrong labels of MNIST's test set."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import gpunewton as gn

from ..data import splits

# By the votes that Northcutt, Athalye and Mueller (2021) collected from people.
_WRONG = [947, 1621, 1901, 2130, 2462, 2597, 2654, 3520, 3558, 5937, 6651, 6783, 8527, 9679, 9729]
_TEST_IMAGES = 10_000


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mnist", type=Path)
    train, test = splits(parser.parse_args().mnist)
    if len(test.y) != _TEST_IMAGES:
        parser.error(f"that test set has {len(test.y):,} images, and MNIST's {_TEST_IMAGES:,}")
    model = gn.Classifier("cnn3", "kfac").fit(*train)
    ranks = np.argsort(np.argsort(-gn.audit(model, *test).suspicion)) + 1
    print("the known errors' ranks:", sorted(ranks[_WRONG].tolist()))
