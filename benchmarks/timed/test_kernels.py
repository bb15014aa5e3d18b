"""Each primitive of each layer of cnn3, on each backend that works here."""

import numpy as np
import pytest

from gpunewton.support.cg_recurrence import cg_advance

from ..problems import CNN3, objective, random_images, working_backends
from ..timing import finished

IMAGES = 128
PRIMITIVES = [
    "patches",
    "forward",
    "pattern",
    "respond",
    "scatter",
    "scatter_and_input_gradient",
    "weight_gradient",
    "hadamard",
    "hadamard_transpose",
    "explicit_jacobian",
    "explicit_product",
    "explicit_transpose",
]


@pytest.fixture(scope="module", params=working_backends())
def f(request):
    return objective(CNN3.network(), random_images(CNN3.shape, IMAGES), request.param)


def arguments_of(f, index):
    device, passes = f.backend, f.function.passes
    node = passes.operations[index].node
    operation, weights = passes.operations[index], passes.weights(f.vector("theta", f.net.init()))
    images = f.source.everything.own
    _, tape = device.run(
        lambda: passes.record(weights, images.load(slice(0, IMAGES)), keep_choices=True)
    )
    trace, own, derivatives = tape[index], weights[index], operation.derivatives
    inputs, patches, pattern, choice = trace
    rows = device.asarray(np.random.default_rng(0).standard_normal((IMAGES, 10, node.outputs)))
    row, total = (
        device.xp.ascontiguousarray(rows[:, 0]),
        passes.new_sum(),
    )
    per_class = device.xp.ones((IMAGES, 10), device.dtype)
    responses = device.run(derivatives.scatter, pattern, row)
    arguments = {
        "forward": (own, patches, None, True),
        "respond": (pattern, own, patches, None),
        "scatter": (pattern, row),
        "weight_gradient": (trace, responses, total),
    }
    if patches is not inputs and not node.dense:
        arguments["patches"] = (inputs,)
    if pattern is not choice:
        arguments["pattern"] = (choice,)
    if index > 0:
        arguments["scatter_and_input_gradient"] = (pattern, own, row)
    if operation.stores_explicitly:
        explicit = device.run(derivatives.explicit_jacobian, trace, rows)
        arguments["explicit_jacobian"] = (trace, rows)
        arguments["explicit_product"] = (explicit, own, per_class)
        arguments["explicit_transpose"] = (explicit, per_class, total)
    elif not node.dense:
        stored = device.run(derivatives.store_jacobian, pattern, rows)
        arguments["hadamard"] = (trace, stored, own, per_class)
        arguments["hadamard_transpose"] = (pattern, stored, per_class)
    return arguments


def kernel_of(operation, primitive):
    derivatives = operation.derivatives

    def scatter_and_input_gradient(pattern, weights, cotangent):
        """The CPU's second kernel may read what its first was given, so it cannot run alone."""
        return derivatives.input_gradient(pattern, weights, derivatives.scatter(pattern, cotangent))

    others = {
        "forward": operation.forward,
        "scatter_and_input_gradient": scatter_and_input_gradient,
    }
    return others.get(primitive) or getattr(derivatives, primitive)


@pytest.mark.benchmark(max_time=0.2, min_rounds=3)
@pytest.mark.parametrize("primitive", PRIMITIVES)
@pytest.mark.parametrize("index", range(4), ids=["conv1", "conv2", "conv3", "dense4"])
def test_primitive(benchmark, f, index, primitive):
    device, arguments = f.backend, arguments_of(f, index)
    if primitive not in arguments:
        pytest.skip("this layer has no such kernel here")
    benchmark.group = f"{primitive}, {IMAGES} images"
    operation = f.function.passes.operations[index]
    call = kernel_of(operation, primitive), *arguments[primitive]
    benchmark(finished(device, lambda: device.run(*call)))


def test_cg_advance(benchmark, f):
    vectors = [f.vector("v", np.abs(f.net.init(k))) for k in range(4)]
    tallies = f.algebra.tallies(3)
    for tally in tallies[:2]:
        f.algebra.add_dot(tally, *vectors[:2])
    benchmark.group = "cg_advance"
    benchmark(finished(f.backend, lambda: f.algebra.update(cg_advance, *vectors, *tallies[:2])))
