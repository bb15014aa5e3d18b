"""The replay of machine code, and the model that is built on it."""

import json

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.support.arrays import to_host

from .. import emulated
from ..gpu_model import recording, replay
from ..gpu_model.cards import CARDS
from ..gpu_model.replay import sass
from ..processes import ROOT
from .helpers import on_the_emulator, python

pytestmark = [pytest.mark.sweep, pytest.mark.usefixtures("emulator")]
CHAINS = """extern "C" __global__ void chains(float* values, int rounds) {
    float sums[16];
    for (int k = 0; k < 16; k++) sums[k] = values[k];
    for (int round = 0; round < rounds; round++)
        for (int k = 0; k < 256; k++) sums[k % 16] = fmaf(sums[k % 16], .5f, sums[k % 16 ^ 8]);
    for (int k = 0; k < 16; k++) values[k] = sums[k];
}"""


def check_the_replays_results(name):
    machine, card = emulated.machine(), CARDS[name]
    machine.architecture = card.architecture
    layers = [gn.Conv(16, 3, pool=2), gn.Conv(8, 3, pool=2), gn.Conv(64, 3), gn.Conv(64, 3, 2, 1)]
    net = gn.Network((12, 8, 1), [*layers, gn.Dense(3)])
    X = np.random.default_rng(0).standard_normal((5, 12, 8))
    replayed = set()

    def results():
        device = gn.backends.select("cuda", "float32")
        device.precision = "auto"
        f = gn.Objective(net, X, np.arange(5) % 3, "cross_entropy", backend=device)
        value, gradient = f.value_and_gradient(net.init(0))
        product = f.gauss_newton(net.init(0), jacobian="free") @ net.init(1)
        return np.array([value]), to_host(gradient), to_host(product)

    def in_place_of_the_launch(kernel, work):
        if recording.is_our_launch(work):
            machine.finish_all()
            replay.execute(recording.current_call(work, card), card)
            replayed.add(kernel)
            work.run = lambda _: None

    expected = results()
    machine.observer = in_place_of_the_launch
    for found, right in zip(results(), expected, strict=True):
        # A last bit may round to another float16.
        assert np.abs(found - right).max() <= 1e-3 * np.abs(right).max()
    assert {"tensor_input_gradient", "gathered_respond"} <= replayed


@pytest.mark.parametrize("name", CARDS)
def test_a_gradient_and_a_product_by_the_machine_code_alone(name):
    """The replay takes the emulator's place, so the model follows the right branches too."""
    on_the_emulator(check_the_replays_results, name)


def check_the_rates():
    for name, cycles in ("A100", 2), ("RTX 4090", 1), ("T4", 2):
        card = CARDS[name]
        built = emulated.machine().compile_for_a_card(CHAINS, (), card.architecture)
        kernel = sass.kernel_in(built.cubin, built.log, "chains")
        call = replay.Call(kernel, (1, 1, 1), (512, 1, 1), [bytes(8), np.int32(100).tobytes()], [])
        counts = replay.busiest_multiprocessor(call, card)
        assert counts["multiply_adds"] == 16 * 256 * 100, name
        assert 1 <= counts["cycles"] / (counts["multiply_adds"] / 4 * cycles) < 1.05, name


def test_multiply_adds_replay_at_the_published_rate():
    on_the_emulator(check_the_rates)


def test_the_model_gives_the_stored_figures():
    arguments = "--json", "--first", "--card", "A100", "--case", "cnn3", 28, 28, 1
    (case,) = json.loads(python("-m", "benchmarks.gpu_model", *arguments))["cases"]
    predictions = json.loads((ROOT / "benchmarks/gpu_model/predictions.json").read_text())
    stored = predictions["A100"]["cnn3, 28x28x1"]
    most_megabytes = {"loss": 0.1, "gradient": 0.35, "jacobian": 1.1, "product": 0.5}
    assert case["operations"].keys() == stored.keys()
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
