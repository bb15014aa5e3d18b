"""The steps about batch normalisation: its kernels at full size, and the airnets beside PyTorch."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import gpunewton as gn
from gpunewton.backends.cuda import notes
from gpunewton.io.readers.base import Dataset
from gpunewton.support.arrays import to_host

from .. import timing
from ..data import on_all_images, rows_of, splits
from ..problems import Shape, random_images
from ..tables import heading, row
from .measuring import case_of, network_of, noise
from .versus import STEPS_AN_EPOCH, peer_of, step_seconds

# Between them: one launch and two, a short last group, and channels that fill no pack.
_NORMS = [
    (261, (15, 15, 64)),
    (517, (7, 7, 256)),
    (2000, (3, 3, 256)),
    (2000, (1, 1, 512)),
    (21, (112, 112, 19)),
]
_TINY_NORMS = [(19, (4, 3, 4))]
_NORM_TOLERANCE = 1e-4
# The tiniest values round otherwise, which may move a few of the pools' choices.
_COPY_TOLERANCE = 1e-2
_EPOCHS = {"airnet-narrow": 4, "airnet": 10}
_WARMING_IMAGES = 2048


def _distance(found: object, right: object) -> float:
    found, right = (to_host(each).astype(np.float64) for each in (found, right))
    return float(np.linalg.norm(found - right) / np.linalg.norm(right))


def _norm_results(images: int, shape: Shape, backend: str, dtype: str) -> list[object]:
    mixing = gn.Conv(shape[2], 1, relu=False)
    net = gn.Network(shape, [mixing, gn.BatchNorm(), gn.Activation("gelu"), gn.Dense(3)])
    X, y = 5 + random_images(shape, images), np.arange(images) % 3
    f = gn.Objective(net, X, y, "squared", backend=backend, dtype=dtype).on_batches(len(X))
    theta = net.init(0)
    moved = f.gauss_newton(theta, jacobian="free").jvp(np.random.default_rng(0).random(net.size))
    # The last layer's share of the gradient would hide the others'.
    gradient = f.value_and_gradient(theta)[1][: -net.nodes[-1].parameter_count]
    return [f.outputs(theta), moved, gradient]


def _copies_distance(tiny: bool) -> float:
    case = case_of("airnet", tiny)
    net, device = network_of(case), gn.backends.select("cuda", "float32")
    device.precision = "auto"
    X, y = random_images(case.shape, case.batch_size), np.arange(case.batch_size) % 10
    f = gn.Objective(net, X, y, backend=device).on_batches(len(X))
    _, found = f.value_and_gradient(net.init(0))
    with mock.patch.object(notes, "taken", lambda _: nullcontext()):
        return _distance(found, f.value_and_gradient(net.init(0))[1])


def norm_agreement(tiny: bool) -> None:
    print("A norm in training and its GELU, by their distance from numpy in float64.\n")
    heading("images", "shape", "outputs", "tangent", "gradient")
    distances = []
    for job in _TINY_NORMS if tiny else _NORMS:
        both = _norm_results(*job, "cuda", "float32"), _norm_results(*job, "numpy", "float64")
        own = list(map(_distance, *both))
        row(job[0], "x".join(map(str, job[1])), *(f"{each:.1e}" for each in own))
        distances += own
    copies = _copies_distance(tiny)
    print(f"\nAn airnet's gradient moves by {copies:.1e} if the norms write no float16 themselves.")
    if not (np.max(distances) < _NORM_TOLERANCE and copies < _COPY_TOLERANCE):
        raise SystemExit("the kernels of batch normalisation differ")


def training(tiny: bool, name: str) -> None:
    case = case_of(name, tiny)
    size = case.batch_size
    steps = 2 if tiny else STEPS_AN_EPOCH
    X, y = noise(case, size * steps)
    print(f"{case.name} on batches of {size} images of {case.shape}, timed by device events.")
    print("Ours include measuring the statistics after the epoch, and K-FAC's its refreshes.")
    print("PyTorch takes SGD in mixed precision, as a CUDA graph.\n")
    heading("by", "ms a step", "images a second", "our K-FAC's speed over it", "our SGD's")
    ours = []
    for solver in gn.KFAC(3, batch_size=size), gn.SGD(1e-4, batch_size=size, epochs=3):
        model = gn.Classifier(case.layers, solver, loss="cross_entropy", backend="cuda")
        ours.append(seconds := step_seconds(model, X, y, steps))
        row(f"gpunewton, {solver.name}", 1e3 * seconds, size / seconds, "", "")
    for way, seconds in peer_of(network_of(case), tiny).training(X[:size], y[:size]):
        ratios = (seconds / own for own in ours)
        row(f"PyTorch's norms, {way}", 1e3 * seconds, size / seconds, *ratios)


def _our_run(name: str, tiny: bool, train: Dataset, test: Dataset, epochs: int) -> None:
    def model_of(epochs: int) -> gn.Classifier:
        layers = case_of(name, tiny).layers
        return gn.Classifier(layers, gn.KFAC(epochs), augment=["flip", "shift"], backend="cuda")

    model = model_of(epochs)
    with on_all_images():
        model_of(1).fit(*rows_of(train, slice(_WARMING_IMAGES)))  # which compiles and tunes
        seconds = timing.seconds(partial(model.fit, *train))
    in_epochs = sum(record.seconds for record in model.history_)
    row(name, "gpunewton, K-FAC", epochs, f"{model.score(*test):.2%}", in_epochs, seconds)
    averaged = model.set_params(views=6).score(*test)
    row(name, "gpunewton, K-FAC, six views", epochs, f"{averaged:.2%}", "", "")


def whole_runs(tiny: bool, file: str) -> None:
    if tiny:
        print("Noise stands in for CIFAR-10.\n")
        train = test = Dataset(*noise(case_of("airnet", tiny), 32))
    else:
        train, test = splits(Path(file))
    plans = {"airnet": 1} if tiny else _EPOCHS
    print("With flips and shifts, after a short run that compiles. PyTorch runs eagerly in mixed")
    print("precision, under AdamW at a rate that was not tuned for these networks.\n")
    heading("network", "by", "epochs", "test accuracy", "seconds in the epochs", "in all")
    for name, epochs in plans.items():
        _our_run(name, tiny, train, test, epochs)
    for name, epochs in plans.items():
        peer = peer_of(network_of(case_of(name, tiny)), tiny)
        peer.whole_run(rows_of(train, slice(_WARMING_IMAGES)), test, 1)
        seconds, percent = peer.whole_run(train, test, epochs)
        row(name, "PyTorch, AdamW", epochs, f"{percent:.2f}%", seconds, "")
