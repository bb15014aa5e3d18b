"""The frozen layers' outputs are computed once, and never serve for anything else."""

import shutil

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli import main
from gpunewton.data.preprocessing import Preprocessing
from gpunewton.engine.inference import Inference
from gpunewton.estimators import feature_cache
from gpunewton.estimators.feature_cache import CachedLayers
from gpunewton.interop import hub
from gpunewton.support.arrays import to_host
from tests import tiny_resnet
from tests.engine.measuring import least_limit, peak_of
from tests.helpers import assert_close

X = np.random.default_rng(0).integers(0, 256, (24, 16, 16, 3), np.uint8)
Y = np.arange(24) % 3
NET = gn.Network((16, 16, 3), [gn.Conv(4, 3, pool=2), gn.Dense(6), gn.Dense(3)])
THETA = NET.init()
SCALED = Preprocessing("scale", scale=255.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache of the test's own, which takes any network to be worth it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GPUNEWTON_FEATURE_CACHE")
    monkeypatch.setattr(feature_cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(feature_cache, "_LEAST_WORK_ON_THE_HOST", 0)
    monkeypatch.setattr(feature_cache, "_LEAST_WORK_ON_A_GPU", 0)
    return tmp_path / feature_cache.FOLDER


@pytest.fixture
def computed(folder, monkeypatch):
    """How many images were run through the frozen layers, time by time, and not counting probes."""
    counts = []
    real = CachedLayers._run

    def counting(self, pixels, rows, out):
        counts.extend([len(rows)] if len(pixels) > 1 else [])
        real(self, pixels, rows, out)

    monkeypatch.setattr(CachedLayers, "_run", counting)
    return counts


def through_cache(
    images=X, net=NET, theta=THETA, nodes=None, preprocessing=SCALED, backend="numpy", dtype="f4"
):
    """The outputs, and how many of them came from the cache."""
    nodes = nodes or net.nodes_before(2)
    front = Inference(net, gn.backends.select(backend, dtype), None, nodes=nodes)
    cached = CachedLayers(front, nodes, theta, preprocessing)
    return np.concatenate([outputs for _, outputs in cached.stretches(images)]), cached.reused


def test_an_image_has_the_same_outputs_whichever_others_were_there(folder, backend):
    cold, reused = through_cache(backend=backend)
    front = Inference(NET, gn.backends.select(backend, "f4"), None, nodes=NET.nodes_before(2))
    assert_close(cold, front.answers(THETA, front.feed(X, SCALED).select(), np.asarray), 1e-6)
    assert reused == 0
    shutil.rmtree(folder)
    through_cache(X[[20, 3, 3, 7]], backend=backend)
    partly, reused = through_cache(X[::-1], backend=backend)
    assert reused == 3 and np.array_equal(partly[::-1], cold)


def with_one_changed(values, place):
    changed = values.copy()
    changed.flat[place] += 1
    return changed


OTHERS = {
    "a weight": {"theta": with_one_changed(THETA, 5)},
    "the depth": {"nodes": 1},
    "the scale": {"preprocessing": Preprocessing("scale", scale=256.0)},
    "the mean": {"preprocessing": Preprocessing("scale", np.ones(X[0].size), 255.0)},
    "the type": {"dtype": "f8"},
    "the backend": {"backend": "cpu"},
    "the type of the same bytes": {"images": X.view(np.int8)},
}


@pytest.mark.parametrize("change", OTHERS)
def test_entries_do_not_serve_after_a_change_of(folder, change):
    through_cache()
    assert through_cache(**OTHERS[change])[1] == 0


def test_entries_do_not_serve_after_a_change_of_the_code(folder, monkeypatch):
    through_cache()
    real = Preprocessing.apply
    monkeypatch.setattr(Preprocessing, "apply", lambda *given: 1.001 * real(*given))
    assert through_cache()[1] == 0


def test_entries_serve_under_another_head_and_for_all_but_a_changed_image(folder):
    through_cache()
    net = gn.Network(NET.input_shape, [*NET.layers[:2], gn.Dense(5)])
    theta = np.concatenate([THETA[: NET.parameters_before(2)], np.ones(35)])
    assert through_cache(with_one_changed(X, -1), net, theta)[1] == 23


def test_a_head_is_trained_again_on_mended_data_as_if_there_were_no_cache(folder, computed):
    tiny_resnet.head().fit(X[:20], Y[:20])
    rows = np.arange(23, 1, -1)
    warm = tiny_resnet.head().fit(X[rows], Y[rows] % 2)
    assert sum(computed) == 24
    shutil.rmtree(folder)
    assert np.array_equal(tiny_resnet.head().fit(X[rows], Y[rows] % 2).theta_, warm.theta_)


def tuned(trainable, **settings):
    """A model whose first layers are frozen, as it comes from its file."""
    gn.Classifier(NET, gn.KFAC(1), backend="numpy").fit(X, Y).save("start")
    model = gn.Classifier(pretrained="start", trainable=trainable, solver=gn.KFAC(1), **settings)
    model.fit(X, Y).save("model")
    return gn.load("model").set_params(**settings)


@pytest.mark.parametrize("trainable", [1, 2])
def test_the_tools_take_what_training_left(computed, backend, trainable):
    model = tuned(trainable, backend=backend, C=1)
    computed.clear()
    assert_close(model._embedded(X, cached=True), to_host(model.embed(X)), 1e-6)
    assert not computed


@pytest.mark.parametrize("command", ["audit model set.npz", "explain model set.npz asked.npz"])
def test_a_command_keeps_the_training_set_alone_and_answers_alike_from_it(
    run, folder, computed, command
):
    tiny_resnet.head().fit(X[:16], Y[:16]).save("model")
    shutil.rmtree(folder)
    np.savez("set.npz", X=X[:16], y=Y[:16])
    np.savez("asked.npz", X=X[16:])
    computed.clear()
    assert run(command).out == run(command).out
    assert sum(computed) == len(list(folder.iterdir())) == 16


def test_images_to_predict_leave_nothing_on_the_disk(folder):
    model = tiny_resnet.head().fit(X, Y)
    shutil.rmtree(folder)
    np.savez("photos.npz", X=X, y=Y)
    model.save("model")
    for method in model.predict, model.predict_proba, model.embed:
        method(X)
    for command in "predict", "evaluate":
        assert main([command, "model", "photos.npz"]) == 0
    assert not folder.exists()


def test_it_can_be_turned_off_and_a_wrong_setting_is_named(folder, monkeypatch):
    monkeypatch.setenv("GPUNEWTON_FEATURE_CACHE", "off")
    tiny_resnet.head().fit(X, Y)
    assert not folder.exists()
    monkeypatch.setenv("GPUNEWTON_FEATURE_CACHE", "200kB")
    tiny_resnet.head().fit(X, Y)
    assert len(list(folder.iterdir())) == len(X)
    monkeypatch.setenv("GPUNEWTON_FEATURE_CACHE", "no")
    with pytest.raises(ValueError, match="GPUNEWTON_FEATURE_CACHE, unless it is 'off', must"):
        tiny_resnet.head().fit(X, Y)


@pytest.mark.parametrize(
    "command", ["train set --out model --pretrained auto", "audit model set", "explain model set a"]
)
def test_a_wrong_setting_is_refused_before_anything_is_loaded(folder, monkeypatch, run, command):
    monkeypatch.setenv("GPUNEWTON_FEATURE_CACHE", "no")
    monkeypatch.setattr(hub, "download", pytest.fail)
    assert "GPUNEWTON_FEATURE_CACHE" in run(command, 1).err
    with pytest.raises(ValueError, match="GPUNEWTON_FEATURE_CACHE"):
        gn.Classifier(pretrained="auto").fit(X, Y)


@pytest.mark.parametrize(
    ("name", "side", "images", "pays"),
    [("resnet18", 224, 600, True), ("resnet18", 224, 1, False), ("cnn3", 28, 60_000, False)],
)
def test_it_is_used_only_where_it_pays(monkeypatch, name, side, images, pays):
    monkeypatch.delenv("GPUNEWTON_FEATURE_CACHE")
    net = gn.Network.preset(name, (side, side, 3))
    device = gn.backends.select("numpy", "f4")
    assert feature_cache.pays(net, len(net.nodes) - 1, images, device) == pays


def test_it_keeps_to_the_memory_limit(folder):
    model = tuned(2, backend="numpy", C=1)
    images = np.random.default_rng(1).integers(0, 256, (900, *NET.input_shape), np.uint8)

    def run(limit):
        return model.set_params(memory_limit=limit)._embedded(images, cached=True)

    limit = int(1.5 * least_limit(run))
    assert limit < len(images) * NET.nodes[NET.nodes_before(1) - 1].outputs * 4
    for _ in "cold", "warm":
        assert peak_of(lambda: run(limit)) < limit
