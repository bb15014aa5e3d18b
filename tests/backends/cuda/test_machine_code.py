"""What NVRTC's own code computes, and the model that replays it."""

import ctypes
import json

import numpy as np
import pytest

import gpunewton as gn
from benchmarks.gpu_model import recording, replay
from benchmarks.gpu_model.cards import CARDS
from benchmarks.gpu_model.replay import sass
from gpunewton.support.arrays import to_host
from tests.backends.cuda.test_tensor_cores import mixed
from tests.gpu import compiler, nvrtc, ptx
from tests.helpers import NET, ROOT, SMALL_RESIDUAL, assert_close, problem, python

THETA, V = NET.init(0), NET.init(1)


def in_place_of_each_launch(machine, run):
    def observe(name, work):
        if isinstance(work, compiler.Launch) and compiler.calling.arguments is not None:
            machine.finish_all()
            run(name, work)
            work.run = lambda _: None

    machine.observer = observe


def test_the_ptx_computes_what_the_emulator_does(tuned_machine):
    """So NVRTC's own code is checked too, and not only that of g++."""
    f = problem("cuda", "float32", count=3)
    checked = set()

    def check(name, work):
        raw = compiler.calling.kernel
        if "node.cuh" not in raw.code:
            return work.run(0)
        program = ptx.parse(nvrtc.compile_source(raw.code, raw.options, (), 80).ptx, name)
        blocks = ptx.Blocks(program, work.shape, [value.raw for value in work.values], np.arange(1))
        blocks.run()
        work.run(0)
        for addresses, values in blocks.stores:
            stored = b"".join(ctypes.string_at(int(at), values.itemsize) for at in addresses)
            is_real = values.itemsize == 4 and not np.isin(values.view("i2"), range(-1, 4)).all()
            found, right = (
                np.frombuffer(own, "f4" if is_real else "i2") for own in (values.tobytes(), stored)
            )
            np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-5, equal_nan=False)
            checked.add(name)

    in_place_of_each_launch(tuned_machine, check)
    f.gauss_newton(THETA, jacobian="stored") @ V
    X = np.random.default_rng(0).standard_normal((2, *SMALL_RESIDUAL.input_shape))
    theta = SMALL_RESIDUAL.init(0)
    gn.Objective(SMALL_RESIDUAL, X, [0, 1], backend="cuda").gauss_newton(theta) @ theta
    assert {"tiled_forward", "gathered_respond", "sparse_respond"} <= checked
    assert {"sparse_input_gradient", "thin_weight_gradient"} <= checked


@pytest.mark.parametrize("name", CARDS)
def test_a_gradient_and_a_product_by_the_machine_code_alone(tuned_machine, name):
    """The replay takes the emulator's place, so the model follows the right branches too."""
    card = CARDS[name]
    tuned_machine.architecture = card.architecture
    layers = [gn.Conv(16, 3, pool=2), gn.Conv(8, 3, pool=2), gn.Conv(64, 3), gn.Conv(64, 3, 2, 1)]
    net = gn.Network((12, 8, 1), [*layers, gn.Dense(3)])
    X = np.random.default_rng(0).standard_normal((5, 12, 8))

    def results():
        f = gn.Objective(net, X, np.arange(5) % 3, "cross_entropy", backend=mixed())
        value, gradient = f.value_and_gradient(net.init(0))
        product = f.gauss_newton(net.init(0), jacobian="free") @ net.init(1)
        return np.array([value]), to_host(gradient), to_host(product)

    expected = results()
    in_place_of_each_launch(
        tuned_machine, lambda _, work: replay.execute(recording.current_call(work, card), card)
    )
    for found, right in zip(results(), expected, strict=True):
        assert_close(found, right, 1e-3)  # a last bit may round to another float16
    assert (
        tuned_machine.kernels["tensor_input_gradient"] and tuned_machine.kernels["gathered_respond"]
    )


@pytest.mark.parametrize(("name", "cycles"), [("A100", 2), ("RTX 4090", 1), ("T4", 2)])
def test_multiply_adds_replay_at_the_published_rate(machine, name, cycles):
    source = """extern "C" __global__ void chains(float* values, int rounds) {
        float sums[16];
        for (int k = 0; k < 16; k++) sums[k] = values[k];
        for (int round = 0; round < rounds; round++)
            for (int k = 0; k < 256; k++) sums[k % 16] = fmaf(sums[k % 16], .5f, sums[k % 16 ^ 8]);
        for (int k = 0; k < 16; k++) values[k] = sums[k];
    }"""
    card = CARDS[name]
    built = nvrtc.compile_source(source, (), (), card.architecture)
    kernel = sass.kernel_in(built.cubin, built.log, "chains")
    call = replay.Call(kernel, (1, 1, 1), (512, 1, 1), [bytes(8), np.int32(100).tobytes()], [])
    counts = replay.busiest_multiprocessor(call, card)
    assert counts["multiply_adds"] == 16 * 256 * 100
    assert 1 <= counts["cycles"] / (counts["multiply_adds"] / 4 * cycles) < 1.05


def test_the_model_gives_the_stored_figures(machine):
    arguments = "--json", "--first", "--card", "A100", "--case", "cnn3", 28, 28, 1
    (case,) = json.loads(python("-m", "benchmarks.gpu_model", *arguments).stdout)["cases"]
    stored = json.loads((ROOT / "benchmarks/gpu_model/predictions.json").read_text())["A100"][
        "cnn3, 28x28x1"
    ]
    most_megabytes = {"loss": 0.1, "gradient": 0.35, "jacobian": 1.1, "product": 0.5}
    for name, own in case["operations"].items():
        microseconds = own["microseconds_per_image"]["all"]
        # The stored ones are from contests, so each layer's first candidate is about its best.
        assert microseconds == pytest.approx(stored[name], rel=0.05)
        assert own["bytes_per_image"] <= 1e6 * most_megabytes[name]
        assert own["launches"] <= 40
        for row in own["kernels"]:
            is_hot = row["microseconds_per_image"]["all"] >= microseconds / 20
            assert not is_hot or row["sector_use"] >= 0.8
    for name, lead in ("gradient", 1.5), ("product", 3):
        own = case["operations"][name]
        assert own["pytorch"] >= lead * own["microseconds_per_image"]["all"]
