"""Say which backends work and why the others do not, and check each against numpy.

gpunewton doctor
"""

from __future__ import annotations

import argparse

import numpy as np

from .. import backends
from ..arrays import Array, to_host
from ..backends.base import BackendUnavailable
from ..network import Conv, Dense, Network
from ..objective import Objective
from ..solvers import KFAC, Newton

_TOLERANCES = {"float32": 1e-4, "float64": 1e-9}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def _results(backend: str, dtype: str) -> list[Array]:
    """Between them, these run every kind of kernel."""
    net = Network((10, 9, 2), [Conv(9, 2, pool=2), Conv(5, 3, pool=2), Dense(3)])
    rng = np.random.default_rng(0)
    X, y, theta, v = rng.standard_normal((7, 10, 9, 2)), np.arange(7) % 3, net.init(0), net.init(1)
    f = Objective(net, X, y, "cross_entropy", 1.0, backend, dtype)
    return [
        *f.value_and_gradient(theta),
        *(f.gauss_newton(theta, jacobian=kind) @ v for kind in ("stored", "free")),
        Newton(max_iter=1, sample=1.0, cg_max_iter=2).minimize(f, theta).theta,
        KFAC(epochs=1, damping=1.0).minimize(f, theta).theta,
    ]


def _largest_error(backend: str, dtype: str, expected: list[Array]) -> float:
    pairs = zip(map(to_host, _results(backend, dtype)), expected, strict=True)
    return float(
        np.max([np.abs(found - right).max() / np.abs(right).max() for found, right in pairs])
    )


def run(args: argparse.Namespace) -> int:
    expected = _results("numpy", "float64")
    broken = False
    for name in backends.NAMES:
        try:
            description = backends.select(name, "float32").describe()
            errors = {dtype: _largest_error(name, dtype, expected) for dtype in _TOLERANCES}
        except BackendUnavailable as reason:
            print(f"{name:<6} unavailable: {reason}")
            continue
        except Exception as error:  # reporting any fault is this command's job
            print(f"{name:<6} FAILS: {type(error).__name__}: {error}")
            broken = True
            continue
        right = all(errors[dtype] <= tolerance for dtype, tolerance in _TOLERANCES.items())
        broken |= not right
        detail = ", ".join(f"{error:.0e} in {dtype}" for dtype, error in errors.items())
        print(
            f"{name:<6} {'works' if right else 'GIVES WRONG RESULTS'}: {description}; "
            f"differs from numpy by {detail}"
        )
    print(f"auto takes {backends.select('auto', 'float32').name}")
    return int(broken)
