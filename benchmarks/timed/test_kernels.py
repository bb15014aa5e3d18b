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
    "tangent",
    "scatter",
    "input_gradient",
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
    device, passes = f.backend, f.passes
    node = passes.operations[index].node
    operation, weights = passes.operations[index], passes.weights(f.vector("theta", f.net.init()))
    images = f.images.select(), slice(0, IMAGES)
    _, tape = device.run(lambda: passes.record(weights, f.images.load(*images), keep_choices=True))
    (inputs, patches, pattern, choice), own = tape[index], weights[index]
    rows = device.asarray(np.random.default_rng(0).standard_normal((IMAGES, 10, node.outputs)))
    row, total = (
        device.xp.ascontiguousarray(rows[:, 0]),
        passes.new_sum(),
    )
    per_class = device.xp.ones((IMAGES, 10), device.dtype)
    responses = device.run(operation.scatter, pattern, row)
    arguments = {
        "forward": (own, patches, None, True),
        "tangent": (pattern, own, patches, None, None),
        "scatter": (pattern, row),
        "weight_gradient": (pattern, patches, responses, total),
    }
    if patches is not inputs and not node.dense:
        arguments["patches"] = (inputs,)
    if pattern is not choice:
        arguments["pattern"] = (choice,)
    if index > 0:
        arguments["input_gradient"] = (pattern, own, responses)
    if operation.stores_explicitly:
        explicit = device.run(operation.explicit_jacobian, pattern, patches, rows)
        arguments["explicit_jacobian"] = (pattern, patches, rows)
        arguments["explicit_product"] = (explicit, own, per_class)
        arguments["explicit_transpose"] = (explicit, per_class, total)
    elif not node.dense:
        stored = device.run(operation.store_jacobian, pattern, rows)
        arguments["hadamard"] = (pattern, stored, own, patches, per_class)
        arguments["hadamard_transpose"] = (pattern, stored, per_class)
    return arguments


@pytest.mark.benchmark(max_time=0.2, min_rounds=3)
@pytest.mark.parametrize("primitive", PRIMITIVES)
@pytest.mark.parametrize("index", range(4), ids=["conv1", "conv2", "conv3", "dense4"])
def test_primitive(benchmark, f, index, primitive):
    device, arguments = f.backend, arguments_of(f, index)
    if primitive not in arguments:
        pytest.skip("this layer has no such kernel here")
    benchmark.group = f"{primitive}, {IMAGES} images"
    call = getattr(f.passes.operations[index], primitive), *arguments[primitive]
    benchmark(finished(device, lambda: device.run(*call)))


def test_cg_advance(benchmark, f):
    vectors = [f.vector("v", np.abs(f.net.init(k))) for k in range(4)]
    tallies = f.algebra.tallies(3)
    for tally in tallies[:2]:
        f.algebra.add_dot(tally, *vectors[:2])
    benchmark.group = "cg_advance"
    benchmark(finished(f.backend, lambda: f.algebra.update(cg_advance, *vectors, *tallies[:2])))
