"""`preprocess="auto"`, which treats all images alike."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.data.standardising import standardised
from tests.helpers import LAYERS, assert_close, bars, interrupt_after

X, Y = bars()
RNG = np.random.default_rng(0)
COLOUR = (RNG.random((40, 5, 4, 3)) * [250, 200, 150]).astype(np.uint8)


def inputs(images, weights=None):
    """As the network gets them."""
    preprocessing = standardised(images, weights, None, lambda own: [own])
    rows = preprocessing.apply(images.reshape(len(images), -1), np.dtype(np.float64))
    return rows.reshape(images.shape)


def fitted(images, solver=gn.Newton(2, 1.0, 5), **settings):  # noqa: B008
    settings = {"backend": "numpy", "dtype": "float64"} | settings
    return gn.Classifier(LAYERS, solver, **settings).fit(images, Y)


def test_each_channel_is_centred_and_colours_keep_their_proportions():
    centred = COLOUR - COLOUR.mean(axis=(0, 1, 2))
    assert_close(inputs(COLOUR), 0.3 * centred / centred.std(), 1e-12)


@pytest.mark.parametrize(("factor", "shift"), [(1 / 255, 0), (257, 0), (1e-12, 0), (1, -1e9)])
def test_the_unit_and_the_zero_of_the_values_do_not_matter(factor, shift):
    assert_close(inputs(COLOUR * float(factor) + shift), inputs(COLOUR), 1e-8)


def test_features_in_any_units_all_count():
    rows = RNG.standard_normal((500, 1, 1, 5)) * [1e6, 6e5, 1, 1e-6, 0] + [0, 0, 2000, 0, 7]
    found = inputs(rows)[:, 0, 0]
    assert np.abs(found.mean(axis=0)).max() < 1e-6 and np.mean(found**2) == pytest.approx(1)
    kept = rows[..., 1].std() / rows[..., 0].std()
    assert_close(found.std(axis=0) / found[:, 0].std(), np.array([1, kept, 1 / 3, 1 / 3, 0]), 1e-6)


def test_a_feature_that_is_rarely_lit_is_not_amplified_without_bound():
    rows = np.zeros((10_000, 1, 1, 1))
    rows[0] = 5
    assert inputs(rows).max() == pytest.approx(10, rel=1e-3)


def test_images_that_are_all_alike_give_zeros():
    for value in 0, 9:
        assert np.abs(inputs(np.full((3, 2, 2, 1), value, np.uint8))).max() < 1e-12


def test_a_weight_counts_as_so_many_copies():
    weights = np.arange(len(COLOUR)) % 3
    images = COLOUR.astype(float)
    images[weights == 0] = 1e9
    copies = np.repeat(np.arange(len(images)), weights)
    assert_close(inputs(images, weights.astype(float))[copies], inputs(images[copies]), 1e-12)


def test_dark_photos_are_told_from_bright_ones():
    images = gn.read_dataset(DATA).X[:500, ::2, ::2]
    is_dark = np.arange(500) % 2 == 0
    images = np.where(is_dark[:, None, None, None], images // 3, images)
    model = gn.Classifier(LAYERS[:-1], "kfac", backend="numpy").fit(images[:300], is_dark[:300])
    assert model.score(images[300:], is_dark[300:]) > 0.9


@pytest.mark.parametrize("network", ["cnn3", [gn.Dense(16), gn.Dense(1)]], ids=["head", "dense"])
def test_a_regression_on_rows_of_features(network):
    rows = np.random.default_rng(1).standard_normal((600, 3))
    values = rows @ [1, -2, 0.5]
    rows = rows * [1e4, 1e-3, 1] + [0, 1, 2000]
    model = gn.Regressor(network, backend="numpy").fit(rows[:400], values[:400])
    assert model.score(rows[400:], values[400:]) > 0.97


def test_a_feature_that_is_constant_but_for_rounding_is_not_amplified():
    rows = np.random.default_rng(0).standard_normal((50, 1, 1, 2))
    rows[..., 1] = np.where(rows[..., 0] > 0, 0.1 + 0.2, 0.3)
    assert np.abs(inputs(rows)[..., 1]).max() < 1e-12


@pytest.mark.parametrize(("dtype", "offset"), [("f8", 1.7e9), ("i8", 1.7e12), ("i4", 10**9)])
def test_a_feature_far_from_zero_keeps_its_signal(dtype, offset):
    rows = np.random.default_rng(0).integers(-20, 20, (200, 3))
    values = rows @ [1, 2, 3.0]
    rows = (rows + np.array([0, 0, offset])).astype(dtype)
    model = gn.Regressor(backend="numpy").fit(rows[:150], values[:150])
    assert model.score(rows[150:], values[150:]) > 0.999


DEPTHS = {"bytes": X, "floats": X / 255, "16 bits": X.astype(np.uint16) * 257}


@pytest.mark.parametrize("trained", DEPTHS)
def test_photos_of_any_depth_get_one_answer(trained, tmp_path):
    model = fitted(DEPTHS[trained])
    model.save(tmp_path / "model")
    expected = fitted(X).decision_function(X)
    for each in model, gn.load(tmp_path / "model", "numpy"):
        for images in DEPTHS.values():
            assert_close(each.decision_function(images), expected, 1e-9)


@pytest.mark.parametrize(
    "images",
    [X.astype(np.uint16) * 257, X.astype(np.float32), X / 255, X / 30, X - 100.0, X > 100],
    ids=["16 bits", "floats to 255", "floats to 1", "floats to 8", "signed", "masks"],
)
def test_a_dark_image_gets_the_same_answer_alone_as_in_a_batch(images):
    model = fitted(images)
    batch = images[:3].copy()
    batch[0] = batch[0] / 256
    assert_close(model.decision_function(batch[:1]), model.decision_function(batch)[:1], 1e-12)


def test_a_validation_set_and_a_warm_start_may_be_of_another_depth():
    def history(images):
        model = fitted(X, warm_start=True).fit(images, Y, validation=(255 - X, Y))
        return [[each.value, each.validation_accuracy] for each in model.history_]

    assert_close(np.array(history(X / 255)), np.array(history(X)), 1e-9)


def test_every_backend_gives_the_same_inputs(backend):
    model = fitted(X, gn.Newton(0), dtype="float32")
    expected = model.decision_function(X[:6])
    for images in DEPTHS.values():
        found = model.set_params(backend=backend).decision_function(images[:6])
        assert_close(found, expected, 1e-5)


def test_a_run_resumes_with_the_preprocessing_that_it_began_with(tmp_path):
    def fit(preprocess, **job):
        model = gn.Classifier(LAYERS, gn.Newton(3, 1.0, 5), preprocess=preprocess, backend="numpy")
        return model.fit(X, Y, checkpoint=tmp_path / "state", **job)

    with pytest.raises(KeyboardInterrupt):
        fit("paper", callback=interrupt_after(1))
    with pytest.raises(ValueError, match=r"preprocess \(paper then, scale now\)"):
        fit("scale", resume=True)
    fit("auto", resume=True).save(tmp_path / "model")
    resumed = gn.load(tmp_path / "model")
    assert resumed.preprocess == "paper" and np.array_equal(resumed.theta_, fit("paper").theta_)


def test_a_feature_that_few_images_light_is_not_blown_up_but_a_rare_mark_counts():
    rng = np.random.default_rng(0)
    X = np.zeros((200, 3))
    X[:, 0] = rng.normal(0, 1000, 200)
    X[0, 1] = 0.01
    X[:10, 2] = 1
    y = X[:, 0] / 1000 + 5 * X[:, 2] + rng.normal(0, 0.1, 200)
    model = gn.Regressor(backend="numpy").fit(X, y)
    assert np.allclose(model.predict([[1000, 100, 0], [0, 0, 1]]), [1, 5], atol=0.2)
