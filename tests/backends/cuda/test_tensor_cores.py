"""Wide convolutions in float16, and which runs take them."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.backends.cuda import (
    candidates,
    gpu,
    kernels,
    notes,
    tensor_cores,
    trials,
    tuned,
    tuner,
)
from gpunewton.backends.fusing import fuse
from gpunewton.support.arrays import to_host
from tests.helpers import ROOT, assert_close, bars, interrupt_after, with_weights

WIDE = [gn.Conv(8, 3), gn.Conv(64, 3, pool=2)]
# It has no ReLU, where the least rounding could switch a unit on or off.
LINEAR = gn.Conv(64, 3, relu=False)
RESIDUAL = gn.Network((6, 5, 8), [LINEAR, gn.Residual([LINEAR], relu=False), gn.Dense(3)])
# With tiles of each width that overhang, strides, and pixels that no tap reaches.
ODD_LAYERS = {
    "pooled": ((9, 11, 24), gn.Conv(96, 3, pool=2)),
    "strided": ((8, 9, 70), gn.Conv(72, 3, 2, 1)),
    "shortcut": ((7, 8, 136), gn.Conv(128, 1, 2, 0, relu=False)),
    "even": ((10, 9, 6), gn.Conv(64, 4, 3, 0)),
    "overpadded": ((3, 2, 16), gn.Conv(64, 2, 1, 3, pool=2)),
}


def mixed(dtype="float32"):
    device = gn.backends.select("cuda", dtype)
    device.precision = "auto"
    return device


def differences(node, passes_back, width=None):
    device = mixed()
    role = candidates.Role(True, passes_back)
    assert tensor_cores.serves(node, role, device, device.gpu)
    entrant = tensor_cores.checks(node, role, device.gpu)[0].entrants[0]
    fast = tensor_cores.operations([node], device, width)[node]
    im2col = tuned.assemble(node, device)
    for job in ("forward", "derivatives"):
        trial = trials.Trial(trials.Contest(job, node, role, [entrant]), device, 7)
        for found, right in zip(trial.results(fast), trial.results(im2col), strict=True):
            found, right = to_host(found), to_host(right)
            assert right.any() or right.dtype == np.int16
            yield np.abs(found - right).max()


@pytest.mark.parametrize(
    ("name", "width"),
    [("pooled", 96), ("strided", 64), ("shortcut", 128), ("even", None), ("overpadded", None)],
)
def test_whole_numbers_come_out_exactly(cupy, name, width):
    (height, across, channels), layer = ODD_LAYERS[name]
    net = gn.Network((height, across, 1), [gn.Conv(channels, 1), layer, gn.Dense(2)])
    assert list(differences(fuse(net).nodes[1], True, width)) == [0] * 5


def test_a_first_layer_on_a_card_before_ampere(machine):
    machine.architecture = 75
    node = fuse(gn.Network((13, 12, 3), [gn.Conv(64, 7, 2, 3), gn.Dense(2)])).nodes[0]
    assert list(differences(node, False)) == [0] * 4


def gradient_of(device, X, theta):
    f = gn.Objective(RESIDUAL, X, np.arange(len(X)) % 3, "squared", np.inf, device)
    return to_host(f.value_and_gradient(theta)[1])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_no_size_of_values_overflows_or_underflows(tuned_card, scale):
    X = scale * np.random.default_rng(0).standard_normal((5, *RESIDUAL.input_shape))
    theta = RESIDUAL.init(0)
    found = gradient_of(mixed(), X, theta)
    assert tuned_card.kernels["tensor_input_gradient"] == 1
    exact = gradient_of("numpy", X, theta)
    for node in with_weights(RESIDUAL):
        ours, right = (node.split(each).weight for each in (found, exact))
        assert_close(ours, right, 2**-9)  # four roundings to float16


def test_an_image_that_overflows_leaves_the_others_alone(tuned_card):
    device = mixed()
    (operation,) = tensor_cores.operations(fuse(RESIDUAL).nodes[:1], device).values()
    weights = operation.weights(device.asarray(RESIDUAL.init(0)))
    X = np.random.default_rng(0).standard_normal((3, fuse(RESIDUAL).nodes[0].inputs))

    def outputs():
        return to_host(operation.apply(weights, [device.asarray(X)], False, False)[0])

    clean = outputs()
    X[1, :2] = np.inf, np.nan
    spoilt = outputs()
    assert np.isnan(spoilt[1]).any() and np.array_equal(spoilt[::2], clean[::2])


CHAINS = {
    "padded": [gn.Conv(64, 3), gn.Conv(72, 3, pool=2), gn.Conv(64, 5)],
    "strided": [gn.Conv(64, 3), gn.Conv(64, 2, 3, 0), gn.Conv(64, 1, 2, 0)],
    "residual": [gn.Conv(64, 3), gn.Residual([LINEAR, LINEAR]), gn.Conv(64, 3)],
    "two readers": [
        gn.Conv(64, 3),
        gn.Residual([gn.Conv(64, 3, 2, 1)], [gn.Conv(64, 1, 2, 0, relu=False)]),
    ],
    "after other layers": [
        gn.Conv(64, 1),
        gn.MaxPool(3, 2, 1),
        gn.Conv(64, 1, relu=False),
        gn.LayerNorm(),
        gn.Conv(64, 1, relu=False),
        gn.Activation("gelu"),
        gn.Conv(64, 1),
        gn.Conv(64, 3, groups=64, relu=False),
        gn.Conv(64, 1),
        gn.Gate([gn.GlobalAvgPool(), gn.Activation("sigmoid")]),
        gn.Conv(64, 1),
    ],
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(("image_size", "bias_size"), [(1, 0.1), (1e-9, 1e-9), (1e-3, 1e4)])
def test_what_a_kernel_notes_or_copies_is_what_a_search_finds(
    tuned_card, monkeypatch, name, image_size, bias_size
):
    """The scales are powers of two, so both ways round all but the tiniest values alike."""
    net = gn.Network((8, 7, 3), [gn.Conv(8, 3), *CHAINS[name], gn.MaxPool(1), gn.Dense(3)])
    rng = np.random.default_rng(0)
    X = image_size * rng.standard_normal((5, *net.input_shape))
    theta = net.init(0)
    for node in with_weights(net):
        node.split(theta)[1][:] = bias_size * rng.standard_normal(node.out_channels)

    def results():
        tuned_card.kernels.clear()
        f = gn.Objective(net, X, np.arange(5) % 3, "squared", backend=mixed())
        outputs = f.outputs(theta)
        searches = tuned_card.kernels["find_peak"]
        return searches, outputs, f.value_and_gradient(theta)[1]

    searches, outputs, gradient = results()
    monkeypatch.setattr(notes, "peak_to_fill", lambda _: None)
    more_searches, right_outputs, right_gradient = results()
    assert searches == 0 < more_searches
    assert_close(outputs, right_outputs, 1e-5)
    for node in with_weights(net):
        assert_close(node.part_of(gradient), node.part_of(right_gradient), 1e-4)


def test_at_most_a_fifth_of_a_gradients_launches_only_convert(tuned_card):
    net = gn.Network.preset("resnet9", (16, 16, 3))
    f = gn.Objective(net, np.ones((1, 16, 16, 3)), [0], backend=mixed())
    if tuned_card.emulator:
        tuned_card.emulator.is_dry = True
    tuned_card.kernels.clear()
    f.value_and_gradient(net.init(0))
    launches = tuned_card.kernels
    converting = sum(launches[name] for name in kernels.kernels_in(tensor_cores.TO_HALVES))
    assert launches["tensor_forward"] == 7 and 5 * converting <= launches.total()


def uses_them(watched, job):
    before = watched.kernels["tensor_forward"]
    job()
    return watched.kernels["tensor_forward"] > before


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"solver": gn.KFAC(1)}, True),
        ({"solver": gn.SGD(0.01, epochs=1)}, True),
        ({"solver": gn.Adam(epochs=1)}, True),
        ({"solver": gn.KFAC(1), "precision": "full"}, False),
        ({"solver": gn.KFAC(1), "dtype": "float64"}, False),
        ({"solver": gn.Newton(1, 1.0, 1)}, False),
        ({"solver": gn.BatchNewton(1)}, False),
    ],
)
def test_who_takes_them(tuned_card, tmp_path, settings, expected):
    X, y = bars(6)
    model = gn.Classifier(WIDE, backend="cuda", **settings)
    assert uses_them(tuned_card, lambda: model.fit(X, y)) == expected
    model.save(tmp_path / "model")
    loaded = gn.load(tmp_path / "model", "cuda")
    assert loaded.precision == model.precision
    assert uses_them(tuned_card, lambda: loaded.predict(X)) == expected
    assert not uses_them(tuned_card, lambda: loaded.objective(X, y).value(loaded.theta_))
    assert not uses_them(tuned_card, lambda: loaded.embed(X))
    assert not uses_them(tuned_card, lambda: loaded.set_params(precision="full").predict(X))


def test_a_card_without_them_does_without(tuned_machine):
    tuned_machine.architecture = 70
    model = gn.Classifier(WIDE, gn.Adam(epochs=1), backend="cuda")
    assert not uses_them(tuned_machine, lambda: model.fit(*bars(6)))


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_files_of_earlier_releases_stay_in_full_precision(version):
    assert gn.load(ROOT / "tests/stored" / version / "kfac.checkpoint").precision == "full"


def test_a_bad_precision_is_refused():
    with pytest.raises(ValueError, match="precision must be"):
        gn.Classifier(WIDE, precision="half").fit(*bars(6))


def test_a_resumed_run_keeps_its_precision(tuned_card, tmp_path):
    def fit(precision, **job):
        model = gn.Classifier(WIDE, gn.KFAC(2, batch_size=4), backend="cuda", precision=precision)
        return model.fit(*bars(12), **job).theta_

    for precision in ("auto", "full"):
        path = tmp_path / precision
        with pytest.raises(KeyboardInterrupt):
            fit(precision, checkpoint=path, callback=interrupt_after(1))
        assert np.array_equal(fit("auto", checkpoint=path, resume=True), fit(precision))
    assert not np.array_equal(fit("auto"), fit("full"))


@pytest.mark.parametrize("fault", [None, ("/ 8 * 2 + column % 2", "/ 8 + column % 2 * 2")])
def test_a_card_checks_them_first(card, monkeypatch, tmp_path, recwarn, fault):
    monkeypatch.setenv("GPUNEWTON_TUNE", "on")
    monkeypatch.setenv("GPUNEWTON_CACHE", str(tmp_path))
    monkeypatch.setattr(tuner.Trial, "seconds", lambda *_: 1.0)
    if fault:
        text = kernels._text
        monkeypatch.setattr(kernels, "_text", lambda name: text(name).replace(*fault))
        monkeypatch.setattr(gpu, "_compiled", {})
    net = gn.Network((4, 4, 8), [gn.Conv(64, 3), gn.Dense(2)])
    (operation, _) = mixed().compile(fuse(net).nodes, 0, 2)
    assert isinstance(operation.derivatives, tensor_cores.TensorCores) == (fault is None)
    assert any("wrong results" in str(each.message) for each in recwarn) == bool(fault)
