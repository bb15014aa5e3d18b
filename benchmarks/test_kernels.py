"""Each primitive of each layer of cnn3, on each backend that works here."""

import numpy as np
import pytest

from . import common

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


@pytest.fixture(scope="module", params=common.working_backends())
def f(request):
    return common.random_problem("cnn3", (28, 28, 1), IMAGES, request.param)[0]


def arguments_of(f, index):
    backend, passes, stage = f.backend, f.passes, f.net.stages[index]
    weights = passes.weights(f.vector("theta", f.net.init()))
    _, tape, choices = backend.run(lambda: passes.record(weights, f.images.take(slice(None))))
    (inputs, patches, pattern), own = tape[index], weights[index]
    rows = backend.asarray(np.random.default_rng(0).standard_normal((IMAGES, 10, stage.outputs)))
    row, total = backend.xp.ascontiguousarray(rows[:, 0]), backend.new_sum(f.net.stages)
    per_class = backend.xp.ones((IMAGES, 10), backend.dtype)

    def made(primitive, *given):
        return backend.run(
            lambda: (backend.scatter(stage, pattern, row), primitive(stage, *given))
        )[1]

    responses, stored = (
        made(backend.scatter, pattern, row),
        made(backend.store_jacobian, pattern, rows),
    )
    arguments = {
        "forward": (own, patches),
        "tangent": (pattern, own, patches, None, None),
        "scatter": (pattern, row),
        "weight_gradient": (pattern, patches, responses, total),
    }
    if not stage.dense:
        arguments |= {"cuda": {"patches": (inputs,)}, "cpu": {"pattern": (choices[index],)}}.get(
            backend.name, {"patches": (inputs,), "pattern": (choices[index],)}
        )
    if index > 0:
        arguments["input_gradient"] = (pattern, own, responses)
    if backend.stores_explicitly(stage):
        explicit = made(backend.explicit_jacobian, pattern, patches, rows)
        arguments["explicit_jacobian"] = (pattern, patches, rows)
        arguments["explicit_product"] = (explicit, own, per_class)
        arguments["explicit_transpose"] = (explicit, per_class, total)
    elif not stage.dense:
        arguments["hadamard"] = (pattern, stored, own, patches, per_class)
        arguments["hadamard_transpose"] = (pattern, stored, per_class)
    return arguments


@pytest.mark.benchmark(max_time=0.2, min_rounds=3)
@pytest.mark.parametrize("primitive", PRIMITIVES)
@pytest.mark.parametrize("index", range(4), ids=["conv1", "conv2", "conv3", "dense4"])
def test_primitive(benchmark, f, index, primitive):
    backend, arguments = f.backend, arguments_of(f, index)
    if primitive not in arguments:
        pytest.skip("this layer has no such kernel here")
    benchmark.group = f"{primitive}, {IMAGES} images"
    call = getattr(backend, primitive), f.net.stages[index], *arguments[primitive]
    benchmark(common.finished(backend, lambda: backend.run(*call)))


def test_cg_advance(benchmark, f):
    vectors = [f.vector("v", np.abs(f.net.init(k))) for k in range(4)]
    tallies = f.algebra.tallies(3)
    for tally in tallies[:2]:
        f.algebra.add_dot(tally, *vectors[:2])
    benchmark.group = "cg_advance"
    benchmark(common.finished(f.backend, lambda: f.algebra.cg_advance(*vectors, *tallies)))
