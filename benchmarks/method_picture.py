"""Draws the picture of docs/method.md: SGD and Newton on a line's two weights.

python -m benchmarks.method_picture docs/method.png
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpunewton as gn

_START = np.array([-0.9, 1.9])


def _path(f: gn.Objective, solver: Any) -> np.ndarray:
    points = [_START]
    solver.minimize(f, _START, callback=lambda so_far: points.append(so_far.theta))
    return np.array(points)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.method_picture", description=__doc__)
    parser.add_argument("file")
    file = parser.parse_args().file
    rng = np.random.default_rng(0)
    x = rng.normal(1.2, 0.5, 50)
    y = x - 0.5 + rng.normal(0, 0.1, 50)
    net = gn.Network((1, 1, 1), [gn.Dense(1)])
    f = gn.Objective(net, x[:, None, None], y, backend="numpy", task="regress")
    weights, biases = np.meshgrid(np.linspace(-1.6, 1.8, 200), np.linspace(-1.4, 2.4, 200))
    losses = np.square(weights[..., None] * x + biases[..., None] - y).mean(axis=2)
    runs = {
        "SGD with a small rate: 12 steps": gn.SGD(0.05, 0.0, 0.0, len(x), 12),
        "SGD with a large rate: 12 steps": gn.SGD(0.375, 0.0, 0.0, len(x), 12),
        "Newton, with no rate: 4 steps": gn.Newton(4, 1.0, damping=0.1, cg_tolerance=0.0),
    }
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (title, solver) in zip(figure.subplots(1, 3, sharey=True), runs.items(), strict=True):
        axes.contour(
            weights, biases, losses, np.geomspace(0.02, 12, 9), colors="0.75", linewidths=0.8
        )
        axes.plot(*_path(f, solver).T, "o-", markersize=3, linewidth=1)
        axes.plot(*np.polyfit(x, y, 1), "k*", markersize=9, zorder=1)
        axes.set(title=title, xlabel="the weight", xlim=(-1.6, 1.8), ylim=(-1.4, 2.4))
    figure.axes[0].set_ylabel("the bias")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main()
