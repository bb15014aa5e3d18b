"""Weights, warm starts, augmentation, regression, several labels, and defaults that adapt."""

import shutil

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.data import augmentation
from tests.helpers import (
    LAYERS,
    NET,
    SMALL_RESIDUAL,
    assert_close,
    bars,
    classifier,
    interrupt_after,
    optional,
)

X, Y = bars()
EXACT = {"solver": gn.Newton(3, 1.0, 5), "dtype": "float64", "preprocess": "scale"}
BRIGHTNESS = np.random.default_rng(0).uniform(0.3, 1, (len(X), 1))


def test_a_weight_of_two_is_the_image_given_twice(backend):
    weights = 1 + np.arange(12) % 4
    weighted = classifier(backend=backend, **EXACT).fit(X[:12], Y[:12], sample_weight=weights)
    rows = np.repeat(np.arange(12), weights)
    assert_close(
        weighted.theta_, classifier(backend="numpy", **EXACT).fit(X[rows], Y[rows]).theta_, 1e-9
    )


def test_class_weights_are_scikit_learns():
    compute = optional("sklearn.utils.class_weight").compute_sample_weight
    y = np.array(list("aaaaaaabbc") * 3)
    for given in "balanced", {"a": 0.5, "c": 3}:
        found = classifier(class_weight=given, **EXACT).fit(X[:30], y)
        assert_close(
            found.theta_, classifier(**EXACT).fit(X[:30], y, compute(given, y)).theta_, 1e-10
        )


@pytest.mark.parametrize(
    "solver",
    [gn.Newton(8, 0.5), gn.KFAC(3), gn.Adam(0.01, batch_size=32)],
    ids=lambda own: own.name,
)
def test_balanced_weights_find_a_class_of_one_in_a_hundred(solver):
    images, y = bars(1200)
    rows = np.concatenate([np.flatnonzero(y == 0), np.flatnonzero(y == 1)[:4]])
    model = gn.Classifier(LAYERS[:-1], solver, C=0.1, class_weight="balanced", backend="cpu").fit(
        images[rows], y[rows]
    )
    assert model.score(X[Y == 1], Y[Y == 1]) > 0.6


def test_a_warm_start_goes_on_from_the_last_fit():
    model = classifier(3, warm_start=True).fit(X, Y)
    first = model.history_[-1].value
    assert model.fit(X, Y).history_[0].value < first
    assert np.array_equal(
        model.theta_, model.set_params(solver__max_iter=0).fit(X[Y > 0], Y[Y > 0]).theta_
    )
    with pytest.raises(ValueError, match="class that the model lacks"):
        model.fit(X, Y + 1)


def test_views_flip_and_shift_whole_pixels():
    image = np.arange(20.0).reshape(1, 20)
    flipped, shifted = (
        augmentation.apply_jitter(image, (4, 5, 1), np.array([view]))
        for view in ([0, 4, 1, -1.0], [1, -2, 1, 1.0])
    )
    assert np.array_equal(flipped.reshape(4, 5), image.reshape(4, 5)[:, ::-1])
    assert np.array_equal(shifted.reshape(4, 5), np.pad(image.reshape(4, 5), 2, "reflect")[3:7, :5])


@pytest.mark.parametrize(
    "solver", [gn.KFAC(3, batch_size=8), gn.Adam(epochs=3, batch_size=8)], ids=["kfac", "adam"]
)
def test_augmented_runs_agree_across_backends_and_resume_exactly(fast_backend, solver, tmp_path):
    def fit(name=fast_backend, augment=augmentation.KINDS, **job):
        return (
            classifier(solver=solver, backend=name, dtype="float64", augment=augment)
            .fit(X[:28], Y[:28], **job)
            .theta_
        )

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "state", callback=interrupt_after(1))
    found = fit()
    assert np.array_equal(fit(checkpoint=tmp_path / "state", resume=True), found)
    assert_close(found, fit("numpy"), 1e-8)
    assert np.abs(found - fit("numpy", None)).max() > 1e-3


@pytest.mark.parametrize(("kind", "most"), [("shift", (2, 3)), ("pan", (4, 5))])
def test_how_far_images_move(kind, most):
    views = augmentation.draw_jitter(
        (kind,), (32, 40, 3), np.arange(500), 0, np.random.default_rng(0)
    )
    for axis in range(2):
        assert set(views[:, axis]) == set(range(-most[axis], most[axis] + 1))
    assert (views[:, 2:] == 1).all()


def test_each_image_flips_in_every_other_epoch():
    rng = np.random.default_rng(0)
    flipped = np.zeros((3, 1000), bool)
    for epoch in range(3):
        order = rng.permutation(1000)
        flipped[epoch, order] = (
            augmentation.draw_jitter(("flip",), (4, 4, 1), order, epoch, rng)[:, 3] < 0
        )
    assert (flipped[:-1] != flipped[1:]).all()
    for classes in (2, 10):  # taking turns through the data, they must not show in the flips
        np.testing.assert_allclose(flipped[0].reshape(-1, classes).mean(axis=0), 0.5, atol=0.05)


def test_kfac_smooths_the_labels_only_with_augmentation(tmp_path, monkeypatch):
    """A flip leaves these images as they are."""
    images, labels = np.tile(np.eye(2)[:, :, None], (20, 1, 3)), [0, 1] * 20

    def sureness(augment, **job):
        model = gn.Classifier(
            [], gn.KFAC(40, trust=0.03), C=np.inf, augment=augment, backend="numpy"
        )
        outputs = model.fit(images, labels, **job).decision_function(images)
        return 1 / (
            1 + np.exp(-np.abs(outputs) * model.model_.record.temperature)
        )  # before calibration

    np.testing.assert_allclose(sureness(["flip"]), 0.95, atol=0.02)
    assert sureness(None).min() > 0.99
    # A run that began with hard labels goes on with them.
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(gn.estimators.recipes, "_SMOOTHING", 0.0)
        sureness(["flip"], checkpoint=tmp_path / "state", callback=interrupt_after(1))
    assert sureness(["flip"], checkpoint=tmp_path / "state", resume=True).min() > 0.99


@pytest.mark.parametrize(
    ("images", "given", "pooled", "expected"),
    [
        (4095, {}, False, (32, 1e-3)),
        (32767, {}, False, (128, 1e-3)),
        (32768, {}, False, (256, 2e-3)),
        (32768, {}, True, (256, 2e-3)),
        (32768, {"factors": "patches"}, True, (256, 2e-4)),
        (32768, {"damping": 0.01}, True, (256, 2e-4)),
        (32768, {"batch_size": 256}, False, (256, 1e-3)),
        (32768, {"trust": 1e-3}, False, (256, 1e-3)),
    ],
)
def test_kfacs_batch_and_trust_grow_with_the_data(images, given, pooled, expected):
    net = SMALL_RESIDUAL if pooled else NET
    solver = gn.estimators.defaults.from_scratch(gn.KFAC(**given), net, images).solver
    assert (solver.batch_size, solver.trust) == expected


def test_a_run_that_began_with_smaller_batches_goes_on_with_them(tmp_path, monkeypatch):
    images, labels = np.random.default_rng(0).random((32768, 1, 2)), np.arange(32768) % 2

    def fit(**job):
        return gn.Classifier([], gn.KFAC(2), backend="numpy").fit(images, labels, **job).theta_

    with monkeypatch.context() as patch:
        patch.delitem(gn.estimators.recipes._BATCH_SIZES, 32768)
        unbroken = fit()
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint=tmp_path / "state", callback=interrupt_after(1))
    np.testing.assert_array_equal(fit(checkpoint=tmp_path / "state", resume=True), unbroken)
    assert not np.array_equal(fit(), unbroken)


MANY = np.random.default_rng(0).random((8192, 1, 2)), np.arange(8192) % 2


@pytest.mark.parametrize(
    ("images", "settings", "options", "expected"),
    [
        (8192, {}, {}, (1e-3**0.5 / 4, np.inf)),
        (8192, {"trust": 9.0}, {}, (0.0125, np.inf)),
        (8192, {"shrink": 0.01}, {}, (0.01, np.inf)),
        (8192, {"shrink": 0.0}, {}, (0.0, 1000 / 8192)),
        (8192, {}, {"C": 2.0}, (0.0, 2.0)),
        (8192, {}, {"loss": "squared"}, (0.0, 1000 / 8192)),
        (8000, {}, {}, (0.0, 1000 / 8000)),
    ],
)
def test_on_large_sets_shrinking_replaces_the_regulariser(images, settings, options, expected):
    layers = [gn.Dense(3), gn.Dense(2)]
    model = gn.Classifier(layers, gn.KFAC(0, **settings), backend="numpy", **options)
    model.fit(*(each[:images] for each in MANY))
    assert (model.solver_.shrink, model.C_) == pytest.approx(expected)


@pytest.mark.parametrize("fewest", [8192, np.inf], ids=["with", "without"])
def test_a_run_goes_on_with_or_without_shrinking_as_it_began(tmp_path, monkeypatch, fewest):
    def fit(**job):
        return gn.Classifier([], gn.KFAC(2), backend="numpy").fit(*MANY, **job).theta_

    with monkeypatch.context() as patch:
        patch.setattr(gn.estimators.recipes, "_FEWEST_TO_SHRINK", fewest)
        unbroken = fit()
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint=tmp_path / "state", callback=interrupt_after(1))
    np.testing.assert_array_equal(fit(checkpoint=tmp_path / "state", resume=True), unbroken)
    assert np.array_equal(fit(), unbroken) == (fewest == 8192)


def test_newton_refuses_augmentation():
    with pytest.raises(ValueError, match="mini-batch solver"):
        classifier(augment=["flip"]).fit(X, Y)


@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.sweep_with("cuda")
def test_regression(backend, columns, tmp_path):
    images = X * BRIGHTNESS[:, :, None]
    targets = (
        (1000 + 50 * np.hstack([BRIGHTNESS, BRIGHTNESS**2]))
        if columns
        else 1000 + 50 * BRIGHTNESS[:, 0]
    )
    model = gn.Regressor(
        LAYERS[:-1], gn.Newton(10, 1.0, 8), C=10, preprocess="scale", backend=backend
    ).fit(images, targets)
    model.save(tmp_path / "model")
    predicted = gn.load(tmp_path / "model", "numpy").predict(images)
    assert predicted.shape == targets.shape and model.score(images, targets) > 0.8
    assert model.score(images, targets) == pytest.approx(
        optional("sklearn.metrics").r2_score(targets, predicted), abs=1e-4
    )


@pytest.mark.parametrize(
    "solver", [gn.Newton(14, 1.0, 10), gn.KFAC(10, batch_size=20)], ids=["newton", "kfac"]
)
def test_several_labels_an_image(backend, solver):
    marks = np.array([Y != 0, Y != 1, Y == 2]).T
    model = classifier(solver=solver, backend=backend, loss="cross_entropy").fit(X, marks)
    assert model.score(X, marks) > 0.9 and np.array_equal(
        model.predict_proba(X) > 0.5, model.predict(X)
    )


@pytest.mark.parametrize("solver", ["kfac", "newton"])
def test_the_defaults_suit_a_hundred_images(solver):
    (images, y), test = gn.read_dataset(DATA), gn.read_dataset(DATA, "test")
    model = gn.Classifier("cnn3", solver, backend="cpu").fit(images[:100], y[:100])
    assert model.score(test.X[:300], test.y[:300]) > 0.55


def test_settings_that_are_given_stay():
    assert (
        len(classifier(solver=gn.KFAC(3)).fit(X, Y).history_)
        == 3
        < len(classifier(solver="kfac").fit(X, Y).history_)
    )
    assert classifier(0, C=None).fit(*bars(2000)).C_ == 0.01 < classifier(0, C=None).fit(X, Y).C_
    assert classifier(0, C=0.01).fit(X, Y).C_ == 0.01


@pytest.fixture
def start(tmp_path):
    gn.Classifier(SMALL_RESIDUAL, gn.KFAC(10, batch_size=16), backend="cpu").fit(
        *bars(480, 2)
    ).save(tmp_path / "start")
    return tmp_path / "start"


@pytest.mark.parametrize(
    ("trainable", "solver", "frozen"), [("auto", "kfac", 2), ("head", "newton", 4)]
)
@pytest.mark.sweep_with("cuda")
def test_a_model_of_ours_as_the_pretrained_one(backend, start, trainable, solver, frozen):
    names, earlier = np.array(["flat", "other", "other"])[Y], gn.load(start).theta_
    model = gn.Classifier(pretrained=start, trainable=trainable, backend=backend).fit(X, names)
    kept = SMALL_RESIDUAL.parameters_before(frozen)
    assert np.array_equal(model.theta_[:kept], earlier[:kept]) and model.score(X, names) > 0.9
    assert (trainable == "head") == np.isfinite(model.C_)
    model.save(start.with_name("tuned")), start.unlink()
    loaded = gn.load(start.with_name("tuned"))
    assert loaded.solver.name == solver and np.array_equal(loaded.predict(X), model.predict(X))
    wider = np.repeat(X, 3, axis=2)
    assert np.array_equal(loaded.predict(wider), model.predict(wider))
    assert loaded.score(wider, names) > 0.9


@pytest.mark.parametrize(
    ("epochs", "images", "frozen"),
    [(None, 50, 8), (None, 700, 8), (None, 10**5, 8), (10, 200, 8), (3, 10**5, 8), (10, 2000, 6)],
)
def test_a_long_run_trains_one_more_stage(epochs, images, frozen):
    model = gn.Classifier(pretrained="resnet18", solver=gn.KFAC(epochs) if epochs else "auto")
    net = gn.Network.preset("resnet18", (224, 224, 3))
    assert gn.estimators.defaults.frozen_layers(model, net, images) == frozen


def test_fine_tuning_resumes_exactly(start, tmp_path):
    def fit(**job):
        model = gn.Classifier(solver=gn.KFAC(4, batch_size=10), pretrained=start, backend="cpu")
        return model.fit(X, Y, **job)

    for count in 1, 2:
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint=tmp_path / "state", callback=interrupt_after(count))
        shutil.copy(tmp_path / "state", tmp_path / "copy")
        assert np.array_equal(fit(checkpoint=tmp_path / "state", resume=True).theta_, fit().theta_)
    # A checkpoint does not say where the pretrained network was, and needs it no more.
    loaded = gn.load(tmp_path / "copy", "cpu")
    loaded.fit(X, Y, checkpoint=tmp_path / "copy", resume=True)
    assert np.array_equal(loaded.model_.theta, fit().model_.theta)
    assert loaded.model_.record.held_out is None  # as no trial can start from untrained weights
