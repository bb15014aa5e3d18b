"""What pretrained="auto" chooses, and that a model keeps to it."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.curvature.heat_map import heat_maps
from gpunewton.estimators import defaults, pretrained, recipes
from gpunewton.estimators.recipes import Choice, choice_for
from gpunewton.interop import hub
from tests.helpers import assert_close, interrupt_after, optional
from tests.io.writers import image_folder
from tests.tiny_efficientnet import SHAPE, stand_in_for_auto

Y = np.arange(48) % 3
X = np.random.default_rng(0).integers(0, 100, (48, 20, 30, 3), np.uint8)
X[np.arange(48), :, :, Y] += 150
NAME = "timm/tf_efficientnetv2_s.in21k"
ORIGIN = f"{NAME}@{hub.PINNED[NAME]}"
HEAD, LAST_STAGE = 1, 3  # layers


@pytest.fixture(autouse=True)
def _tiny(files, monkeypatch):
    stand_in_for_auto(monkeypatch, Path("hub").resolve())


def auto(kind=gn.Classifier, **settings):
    return kind(pretrained="auto", **{"backend": "numpy"} | settings)


def trained_layers(model):
    return len(model.network_.layers) - model.model_.record.recipe.frozen_layers


def always_tune(monkeypatch):
    monkeypatch.setattr(recipes, "_CHOICES", (Choice(0, False, True), *recipes._CHOICES))


@pytest.mark.parametrize(
    ("photos", "has_a_gpu", "tunes"),
    [
        (2, True, False),
        (600, True, False),
        (2000, False, False),
        (2000, True, True),
        (10**5, False, True),
    ],
)
def test_the_table(photos, has_a_gpu, tunes):
    assert choice_for(photos, has_a_gpu).tunes == tunes


@pytest.mark.parametrize("shape", [SHAPE, (56, 8, 3)])
def test_the_features_are_means_and_maxima_of_two_stages(shape):
    plain, wide = pretrained.fetch(NAME, shape), pretrained.fetch("auto", shape)
    images = np.random.default_rng(0).standard_normal((2, *shape))

    def after(layers, found):
        net = found.network
        values = {-1: images}
        for node in net.nodes[: net.nodes_before(layers)]:
            weights = net.weights_of(node, found.theta) if node.parameter_count else None
            values[node.index] = node.forward(weights, [values[source] for source in node.reads])
        return values[node.index]

    count = len(plain.network.layers)
    earlier, last = after(count - 7, plain), after(count - 2, plain)
    rows = [earlier[:, top : top + 2].mean(axis=(1, 2)) for top in range(0, earlier.shape[1], 2)]
    features = after(len(wide.network.layers) - 1, wide).reshape(2, 2, -1)
    assert_close(16 * features[:, 0, :12], last.mean(axis=(1, 2)), 1e-6)
    assert_close(48 * features[:, 1, :12], last.max(axis=(1, 2)), 1e-6)
    assert_close(8 * features[:, 0, 12:], np.mean(rows, axis=0), 1e-6)


@pytest.mark.sweep
def test_a_head_learns_and_the_table_hears_of_a_gpu(backend, monkeypatch):
    asked = []

    def noted(*situation):
        asked.append(situation)
        return choice_for(*situation)

    monkeypatch.setattr(defaults, "choice_for", noted)
    model = auto(backend=backend, memory_limit="200MB", C=100).fit(X[:6], Y[:6])
    assert model.score(X[6:12], Y[6:12]) == 1
    assert (trained_layers(model), asked) == (HEAD, [(6, backend == "cuda")])


@pytest.mark.parametrize(
    ("settings", "layers"),
    [
        ({"solver": gn.KFAC(1)}, LAST_STAGE),
        ({"augment": ["flip"]}, LAST_STAGE),
        ({"solver": gn.KFAC(1), "trainable": "head"}, HEAD),
        ({"solver": "newton"}, HEAD),
    ],
)
def test_what_the_user_names_holds(settings, layers):
    assert trained_layers(auto(**settings).fit(X[:12], Y[:12])) == layers


def test_one_photo_a_class_is_enough():
    assert auto().fit(X[:3], Y[:3]).score(X, Y) == 1


@pytest.mark.parametrize("tunes", [False, True])
def test_real_targets_and_several_labels(monkeypatch, tunes):
    if tunes:
        always_tune(monkeypatch)
    assert auto(gn.Regressor).fit(X[:30], 10.5 * Y[:30]).score(X[30:], 10.5 * Y[30:]) > 0.9
    labels = np.column_stack([Y > 0, Y != 1])
    assert auto().fit(X[:30], labels[:30]).score(X[30:], labels[30:]) == 1


def test_resuming_and_warm_starts_keep_the_choice(monkeypatch):
    whole = auto().fit(X, Y)
    whole.save("model")
    with pytest.raises(KeyboardInterrupt):
        auto().fit(X, Y, checkpoint="checkpoint", callback=interrupt_after(1))
    always_tune(monkeypatch)
    resumed = auto().fit(X, Y, checkpoint="checkpoint", resume=True)
    assert np.array_equal(resumed.theta_, whole.theta_)
    warm = gn.load("model").set_params(warm_start=True, backend="numpy").fit(X, Y)
    assert trained_layers(warm) == HEAD
    assert (warm.pretrained, warm.model_.record.origin) == ("auto", ORIGIN)
    assert trained_layers(auto().fit(X[:12], Y[:12])) == LAST_STAGE


def test_the_model_exports_and_shows_where_it_looks(run):
    runtime = optional("onnxruntime")
    model = auto().fit(X, Y)
    assert heat_maps(model, X[:1], np.eye(3)[:1])[0].falls.any()
    model.save("model")
    run("export model model.onnx")
    session = runtime.InferenceSession("model.onnx")
    outputs = session.run(None, {session.get_inputs()[0].name: X.astype(np.float32)})[0]
    assert np.array_equal(outputs.argmax(axis=1), Y)


def test_train_says_what_it_chose(run):
    image_folder(Path("auto"), X, Y)
    said = run("train auto --pretrained auto --backend numpy --out model").err
    assert f"for 48 photos on the CPU, auto takes {NAME} at 32x32 and trains the output" in said
    said = run("train auto --pretrained auto --backend numpy --epochs 2 --out model").err
    assert "trains its last stage, for at most 2 epochs" in said


@pytest.mark.parametrize(("sides", "status"), [((96, 96), 0), ((20, 30), 1)])
def test_train_on_photos_points_to_it(run, sides, status):
    for name, side in zip("ab", sides, strict=True):
        Path("photos", name).mkdir(parents=True)
        Image.new("RGB", (side, side), (ord(name), 0, 0)).save(f"photos/{name}/{name}.png")
    said = run("train photos --max-iter 0 --backend numpy --out model", status).err
    assert "--pretrained auto" in said
