"""Test accuracy from few training images: K-FAC's defaults on cnn3, beside scikit-learn's SVC().

python -m benchmarks.few_images FOLDER [--images 100 1000] [--seeds 3]
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from sklearn.svm import SVC

import gpunewton as gn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a data set with both splits")
    parser.add_argument("--images", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--preprocess", default="auto")
    args = parser.parse_args()

    (X, y), test = (gn.read_dataset(args.folder, split) for split in ("train", "test"))
    for count in args.images:
        scores = []
        for seed in range(args.seeds):
            rows = np.random.default_rng(seed).choice(len(X), count, replace=False)
            ours = gn.Classifier("cnn3", "kfac", preprocess=args.preprocess, seed=seed).fit(
                X[rows], y[rows]
            )
            theirs = SVC().fit(X[rows].reshape(count, -1), y[rows])
            scores.append(
                (ours.score(*test), theirs.score(test.X.reshape(len(test.X), -1), test.y))
            )
        print("{:,} images: K-FAC {:.1%}, SVC {:.1%}".format(count, *np.mean(scores, axis=0)))


if __name__ == "__main__":
    main()
