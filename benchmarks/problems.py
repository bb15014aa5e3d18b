"""The networks that speed is measured on, and our passes over them."""

from __future__ import annotations

import argparse
from typing import NamedTuple

import numpy as np

import gpunewton as gn
from gpunewton import backends
from gpunewton.backends.device import BackendUnavailable

from .timing import Job, finished

Shape = tuple[int, int, int]


class Preset(NamedTuple):
    name: str
    shape: Shape

    def __str__(self) -> str:
        return f"{self.name}, {'x'.join(map(str, self.shape))}"

    def network(self) -> gn.Network:
        return gn.Network.preset(self.name, self.shape)


CNN3 = Preset("cnn3", (28, 28, 1))
COLOUR_CNN3 = Preset("cnn3", (32, 32, 3))
CNN5 = Preset("cnn5", (32, 32, 3))
RESNET9 = Preset("resnet9", (32, 32, 3))
RESNET18 = Preset("resnet18", (224, 224, 3))


def add_case_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--case", nargs=4, action="append", metavar=("NET", "H", "W", "C"))


def given_cases(args: argparse.Namespace) -> list[Preset]:
    return [Preset(name, tuple(map(int, shape))) for name, *shape in args.case or []]


def working_backends() -> list[str]:
    names = []
    for name in backends.NAMES:
        try:
            names.append(backends.select(name, "float32").name)
        except BackendUnavailable:
            continue
    return names


def random_images(shape: Shape, count: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, *shape), np.float32)


def objective(net: gn.Network, X: np.ndarray, backend: str) -> gn.Objective:
    return gn.Objective(net, X, np.arange(len(X)) % net.classes, "squared", 0.01, backend=backend)


def loss_and_gradient(f: gn.Objective, theta: np.ndarray) -> dict[str, Job]:
    theta = f.vector("theta", theta)
    jobs = {"loss": lambda: f.value(theta), "gradient": lambda: f.value_and_gradient(theta)}
    return {name: finished(f.backend, job) for name, job in jobs.items()}


def our_passes(f: gn.Objective, theta: np.ndarray) -> dict[str, Job]:
    """The products are "stored" and "free", with and without a stored Jacobian. "jacobian" builds
    that anew, once the last is freed, as a Newton iteration does."""
    theta, v = f.vector("theta", theta), f.vector("v", f.net.init(1))
    free = f.gauss_newton(theta, jacobian="free")
    stored = None

    def build() -> None:
        nonlocal stored
        stored = None
        stored = f.gauss_newton(theta, jacobian="stored")
        if stored.jacobian != "stored":
            raise SystemExit("there is no room to store the Jacobian; take fewer images")

    build()
    jobs = {"free": lambda: free @ v, "jacobian": build, "stored": lambda: stored @ v}
    products = {name: finished(f.backend, job) for name, job in jobs.items()}
    return loss_and_gradient(f, theta) | products
