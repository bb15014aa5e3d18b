"""Compares a backend with `numpy`; when run as a module, on networks that reach every kernel."""

import sys

import numpy as np

import gpunewton as gn
from gpunewton.backends.algebra import InverseBlock, Inverses
from gpunewton.backends.folding import Folding
from gpunewton.backends.fusing import fuse
from gpunewton.data.preprocessing import Preprocessing
from gpunewton.engine.objective import Setup
from gpunewton.nn.losses import Targets
from gpunewton.support.arrays import to_host
from tests.helpers import TOLERANCE, assert_close, with_weights
from tests.named import NAMED, batch_norm, conv, dense, theta_of

# Between them: the lane, sparse and dense kernels, direct and Winograd convolution with and without
# pooling, both forms of Jacobian, channels that fill no vector, and more classes than one tile.
COVERING = {
    "float32": gn.Network(
        (28, 22, 3),
        [gn.Conv(19, 3, pool=2), gn.Conv(35, 3), gn.Conv(9, 3, pool=2), gn.Dense(37), gn.Dense(17)],
    ),
    "float64": gn.Network(
        (17, 12, 9), [gn.Conv(7, 1), gn.Conv(11, 4, stride=2, padding=3, pool=3), gn.Dense(4)]
    ),
}
# The input gradient by positions, with masks of more than one word.
GROUPED = gn.Network((9, 11, 2), [gn.Conv(19, 1), gn.Conv(83, 3, pool=2), gn.Dense(3)])
NONE = Preprocessing()

# Overlapping and average pools, a projection, a body that ends in a pool and one in a ReLU, a
# nested block, and an addition to the images themselves.
RESIDUAL = gn.Network(
    (13, 10, 3),
    [
        gn.Residual([gn.Conv(3, 3, relu=False)]),
        gn.Conv(9, 3),
        gn.MaxPool(3, 2, 1),
        gn.Residual(
            [gn.Conv(10, 3, 2, 1), gn.Conv(12, 3, relu=False)], [gn.Conv(12, 1, 2, 0, relu=False)]
        ),
        gn.Residual([gn.Residual([gn.Conv(12, 1)]), gn.AvgPool(3, 1, 1)]),
        gn.GlobalAvgPool(),
        gn.Dense(3),
    ],
)
# With the kernels of large networks: both of Winograd's squares, patches, and a frozen front.
WIDE = gn.Network(
    (17, 15, 3),
    [
        gn.Conv(19, 5),
        gn.Residual([gn.Conv(35, 3), gn.Conv(19, 3, relu=False)]),
        gn.Conv(140, 3, 2, 1, pool=2),
        gn.Conv(133, 3, pool=2),
        gn.Dense(5),
    ],
)
# Every family of node kernels, on channels that fill no vector, with plain nodes between them.
MODERN = gn.Network(
    (9, 7, 3),
    [
        gn.Conv(19, 1, relu=False),
        gn.Activation("hardswish"),
        gn.Residual(
            [
                gn.Conv(19, (3, 5), groups=19, relu=False),
                gn.LayerNorm(),
                gn.Activation("gelu"),
                gn.Gate([gn.GlobalAvgPool(), gn.Dense(19, relu=False), gn.Activation("sigmoid")]),
                gn.Activation("prelu", per_channel=True),
                gn.Gate([gn.Reduce("norm", "pixels"), gn.Divide([gn.Reduce("mean", "channels")])]),
            ],
            relu=False,
        ),
        gn.Conv(19, 3, 2, groups=19, dilation=(1, 2)),
        gn.Concat([[gn.Scale()], [gn.Conv(5, (1, 3))]]),
        gn.GroupNorm(4),
        gn.MaxPool(2, ceil_mode=True),
        gn.Dense(3),
    ],
)
# 1x1 convolutions with each ending: an activation, an addition, a ReLU, both, and none. The sizes
# fill no vector or tile, and take several stretches of the depth and several blocks of a sum.
POINTWISE = gn.Network(
    (5, 7, 19),
    [
        gn.Conv(531, 1, relu=False),
        gn.Activation("silu"),
        gn.Conv(77, 1),
        gn.Residual([gn.Conv(32, 1), gn.Conv(77, 1, relu=False)]),
        gn.Residual([gn.Conv(790, 1, relu=False), gn.Conv(77, 1, relu=False)], relu=False),
        gn.Conv(9, 1, relu=False),
        gn.Conv(9, 3, groups=9, relu=False),
        gn.Activation("gelu"),
        gn.Gate(
            [gn.GlobalAvgPool(), gn.Conv(3, 1), gn.Conv(9, 1, relu=False), gn.Activation("sigmoid")]
        ),
        gn.GlobalAvgPool(),
        gn.Conv(3, 1, relu=False),
        gn.Dense(3),
    ],
)
# Norms with an activation, a ReLU and neither, on channels that fill no vector. Before them are a
# convolution that applies its activation, and one that pools with no ReLU.
NORMALISED = gn.Network(
    (14, 12, 3),
    [
        *[gn.Conv(19, 2, padding=0, relu=False), gn.Activation("gelu")],
        *[gn.Conv(37, 3, pool=2, relu=False), gn.BatchNorm(), gn.Activation("gelu")],
        *[gn.BatchNorm(), gn.Activation("relu")],
        *[gn.Dense(6, relu=False), gn.BatchNorm(), gn.Dense(3)],
    ],
)
# Its filters end within a vector, a warp's width, and a lane's run of loads.
LONG_FILTERS = gn.Network(
    (2, 2, 3),
    [
        gn.Block([conv("a", 35, 3), batch_norm("an", 35)]),
        gn.Block([conv("b", 3, 35, bias=True), batch_norm("bn", 3)]),
        dense("out", 2, 12),
    ],
)


def results(net, X, backend, dtype, theta, loss, preprocessing=NONE, trainable="all"):
    rng = np.random.default_rng(5)
    v, u = rng.standard_normal(net.size), rng.standard_normal((len(X), net.classes))
    y = np.arange(len(X)) % net.classes
    f = gn.Objective(
        net, X, y, loss, 100.0, backend, dtype, trainable=trainable, setup=Setup(preprocessing)
    )
    found = [f.outputs(theta), f.value(theta), *f.value_and_gradient(theta)]
    for kind in ("stored", "free"):
        G = f.gauss_newton(theta, jacobian=kind)
        assert G.jacobian == kind
        found += [G.jvp(v), G.vjp(u), G @ v, G @ v]  # twice, to catch stale state
    return found


def compare(
    net,
    backend,
    dtype,
    images=5,
    seed=0,
    ties=False,
    loss="squared",
    pixels=False,
    trainable="all",
    spread=0.1,
):
    rng = np.random.default_rng(seed)
    shape, preprocessing = (images, *net.input_shape), NONE
    X, theta = rng.standard_normal(shape), net.init(seed) + spread * rng.standard_normal(net.size)
    if ties:  # small whole numbers are exact in any order of summing, and often equal
        X, theta = rng.integers(-1, 2, shape), rng.choice([-1.0, 0, 0, 1], net.size)
    if pixels:
        X = rng.integers(3, 250, shape, dtype=np.uint8)
        preprocessing = Preprocessing("paper", rng.random(X[0].size))
    expected = results(net, X, "numpy", "float64", theta, loss, preprocessing, trainable)
    found = results(net, X, backend, dtype, theta, loss, preprocessing, trainable)
    for own, right in zip(found, expected, strict=True):
        assert_close(own, right, TOLERANCE[dtype])


def results_in_training(net, backend, dtype, images, offset=0.0):
    """Each weight's gradient also comes by itself, so that a norm's few entries count."""
    rng = np.random.default_rng(0)
    X = np.float32(offset + rng.standard_normal((images, *net.input_shape)))
    theta = net.init() + 0.1 * rng.standard_normal(net.size)
    v, y = rng.standard_normal(net.size), np.arange(images) % net.classes
    f = gn.Objective(net, X, y, backend=backend, dtype=dtype).on_batches()
    gradient = f.value_and_gradient(theta)[1]
    places = [net.layout.place_of(node.uses["weight"]) for node in net.nodes if node.uses]
    moved = f.batch_gauss_newton(theta, f.source.everything).jvp(v)
    return [f.outputs(theta), moved, gradient, *(at.part_of(gradient) for at in places)]


def compare_in_training(net, dtype, images, offset=0.0):
    expected = results_in_training(net, "numpy", "float64", images, offset)
    found = results_in_training(net, "cpu", dtype, images, offset)
    for own, right in zip(found, expected, strict=True):
        assert_close(own, right, TOLERANCE[dtype])


def compare_curvature(net, dtype, images=5):
    """The cpu backend's kernels for it, against products of the parts that they never write."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((images, *net.input_shape))
    theta = net.init() + 0.1 * rng.standard_normal(net.size)
    targets = Targets(np.arange(images) % net.classes, rng.random(images) + 0.5)

    def parts(backend, dtype):
        setup = Setup(targets=targets)
        f = gn.Objective(net, X, targets.values, "squared", np.inf, backend, dtype, setup=setup)
        assert bool(f.function.passes.curvature_kernels) == (backend == "cpu")
        G = f.gauss_newton(theta, jacobian="free")
        vectors = f.image_gradients(theta), G.diagonal(), G.kronecker() @ theta
        return [
            vector[..., node.offset : node.offset + node.parameter_count]
            for vector in vectors
            for node in with_weights(net)
        ]

    for own, right in zip(parts("cpu", dtype), parts("numpy", "float64"), strict=True):
        assert_close(own, right, TOLERANCE[dtype])


def compare_kronecker_solvers(backend, dtype):
    """With a frozen front, each width of tile, rows in several parts, and a long depth."""
    layers = [gn.Conv(3, 1), gn.Conv(73, 3), gn.Conv(19, 3), gn.Dense(1), gn.Dense(5)]
    net, results = gn.Network((3, 4, 1), layers), []
    for device in gn.backends.select(backend, dtype), gn.backends.select("numpy", "float64"):
        rng = np.random.default_rng(0)

        def blocks(size, last, device=device, rng=rng):
            spans = (
                [slice(0, size - last), slice(size - last, size)]
                if size > last
                else [slice(0, size)]
            )
            roots = [rng.standard_normal((span.stop - span.start,) * 2) for span in spans]
            return [
                InverseBlock(span, device.asarray(m + m.T))
                for span, m in zip(spans, roots, strict=True)
            ]

        with device.active():
            own = [
                Inverses(n, blocks(n.depth + 1, 1 + n.index % 2 * 8), blocks(n.filters, 2))
                for n in with_weights(net)[1:]
            ]
            solve, vector = device.algebra.kronecker_solver(own), rng.standard_normal(net.size)
            solve(device.asarray(vector[::-1]))
            own[0].patches[0].inverse[...] = device.asarray(np.eye(19))  # they change in place
            results.append(to_host(solve(device.asarray(vector))))
    assert not results[0][: with_weights(net)[1].offset].any()
    for node in with_weights(net)[1:]:
        assert_close(*map(node.part_of, results), 100 * np.finfo(dtype).eps)


def compare_folding(backend, dtype):
    """Each map, for several vectors at once."""
    for net in *NAMED.values(), LONG_FILTERS:
        found = []
        for device in gn.backends.select(backend, dtype), gn.backends.select("numpy", "float64"):
            rng = np.random.default_rng(0)
            with device.active():
                folding = Folding(net.layout, fuse(net), device)
                theta = device.asarray(theta_of(net))
                vectors = device.asarray(rng.standard_normal((3, net.size)))
                folded = device.asarray(rng.standard_normal((3, folding.size)))
                forth = (each(theta, vectors) for each in (folding.push, folding.fold_gradient))
                back = (each(theta, folded) for each in (folding.pull, folding.unfold_step))
                found.append(list(map(to_host, (folding.weights(theta), *forth, *back))))
        for own, right in zip(*found, strict=True):
            assert_close(own, right, 100 * np.finfo(dtype).eps)


def compare_covering(backend, images):
    compare(COVERING["float32"], backend, "float32", images, loss="cross_entropy", pixels=True)
    compare(COVERING["float64"], backend, "float64", images)


# Between them, every kind of candidate, with tiles that overhang and channels that fill no pack.
ODD_NODES = [
    fuse(gn.Network(shape, [*front, layer, gn.Dense(classes)])).nodes[len(front) : end]
    for shape, front, layer, classes, end in [
        ((9, 11, 2), [gn.Conv(37, 1)], gn.Conv(35, 3, pool=2), 7, -1),
        ((13, 9, 3), [], gn.Conv(33, 4, 2, 3, pool=3), 13, None),
        ((19, 35, 1), [gn.Conv(10, 1)], gn.Conv(6, 3, padding=0, relu=False), 2, -1),
        ((21, 18, 1), [gn.Conv(72, 1)], gn.Conv(40, 2, 2, 2, pool=2), 3, -1),
        ((40, 70, 1), [], gn.Conv(5, 5), 2, -1),
        ((9, 8, 1), [gn.Conv(3, 1)], gn.Conv(4, 1, 2, 0), 11, -1),
    ]
]


def check_candidates(nodes, dtype):
    """As the tuner does, but any difference fails. Returns how many there were."""
    from gpunewton.backends.cuda import candidates, trials, tuned

    device, count = gn.backends.select("cuda", dtype), 0
    # The classes fill part of a tile, or more than one.
    for node, classes in zip(nodes, (7, 13) if len(nodes) > 1 else (12,), strict=False):
        role = candidates.Role(True, node.index > 0)
        for job, entrants in (
            ("forward", candidates.for_forward(node, device.dtype)),
            ("derivatives", candidates.for_derivatives(node, role, device.dtype)),
        ):
            trial = trials.Trial(trials.Contest(job, node, role, entrants), device, 3, classes)
            im2col = tuned.assemble(node, device)
            right = list(map(to_host, trial.results(im2col)))
            for entrant in entrants:
                found = map(to_host, trial.results(tuned.assemble(node, device, **{job: entrant})))
                count += 1
                assert all(np.array_equal(*both) for both in zip(found, right, strict=True)), (
                    entrant.name
                )
    return count


if __name__ == "__main__":
    if sys.argv[1] == "cpu":
        from gpunewton.backends import cpu

        cpu.library.aligns_buffers = False
        compare_covering("cpu", images=27)
        compare(GROUPED, "cpu", "float32", 3)
        compare_curvature(GROUPED, "float32", 3)
        compare(POINTWISE, "cpu", "float32", 3, spread=0.01)
        compare_in_training(NORMALISED, "float32", 21)
        compare_kronecker_solvers("cpu", "float32")
        compare_folding("cpu", "float32")
        if "wide" in sys.argv:
            compare(RESIDUAL, "cpu", "float32", 5)
            compare(MODERN, "cpu", "float32", 5)
            cpu.tiling.works_together = lambda _: True
            compare(WIDE, "cpu", "float32", 5)
            compare_curvature(WIDE, "float32", 2)
        print(gn.backends.select("cpu", "float32").describe())
    else:
        import cupy

        from gpunewton.cli import doctor_checks

        cupy.cuda.set_allocator(None)  # the pool would hide an overrun among its neighbours
        for nodes in ODD_NODES[:4]:
            check_candidates(nodes, "float32")
        compare_folding("cuda", "float32")
        for check in doctor_checks.checks("cuda", "float64").values():
            check()
        doctor_checks.checks("cuda", "float32")["wide layer"]()
