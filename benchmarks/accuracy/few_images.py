"""K-FAC on few training images, beside scikit-learn's SVC."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from sklearn.svm import SVC

import gpunewton as gn

from ..data import drawn, splits
from ..tables import heading, row


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a data set with both splits")
    parser.add_argument("--images", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--preprocess", default="auto")
    args = parser.parse_args()

    train, (T, t) = splits(args.folder)
    heading("training images", "cnn3 with K-FAC", "SVC")
    for count in args.images:
        scores = []
        for seed in range(args.seeds):
            X, y = drawn(train, count, seed)
            ours = gn.Classifier("cnn3", "kfac", preprocess=args.preprocess, seed=seed).fit(X, y)
            theirs = SVC().fit(X.reshape(count, -1), y)
            scores.append((ours.score(T, t), theirs.score(T.reshape(len(T), -1), t)))
        row(f"{count:,}", *(f"{score:.1%}" for score in np.mean(scores, axis=0)))
