import numpy as np
import pytest
from scipy.special import log_softmax, softmax

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.estimators import calibration
from gpunewton.nn.losses import LOSSES, Targets
from tests.helpers import LAYERS, ROOT, assert_close, bars, interrupt_after


def temperature_of(outputs, targets):
    rows = targets.as_rows(outputs.shape[1], outputs.dtype)
    tried = calibration.tried_temperatures(1)
    losses = np.column_stack([LOSSES["cross_entropy"].values(outputs / t, rows) for t in tried])
    return calibration.temperature(losses, np.ones(len(losses)), expected=1)


@pytest.mark.parametrize("truth", [0.4, 1.0, 2.5])
def test_the_temperature_that_made_the_labels_is_found(truth):
    rng = np.random.default_rng(0)
    outputs = 2 * rng.standard_normal((5000, 4))
    labels = (outputs / truth + rng.gumbel(size=outputs.shape)).argmax(axis=1)
    found = temperature_of(outputs, Targets(labels))
    assert found == pytest.approx(truth, rel=0.05)


def test_a_few_right_answers_do_not_make_a_model_certain():
    targets = Targets(np.arange(3))
    found = temperature_of(4 * np.eye(3), targets)
    assert 0.85 < found < 1


def excess_log_losses(model, X, y):
    """Calibrated and not, as multiples of that at the best temperature."""
    outputs = model.decision_function(X)

    def log_loss(temperature):
        return -log_softmax(outputs / temperature, axis=1)[np.arange(len(y)), y].mean()

    best = min(map(log_loss, np.geomspace(0.3, 3, 50)))
    return log_loss(1) / best, log_loss(1 / model.model_.record.temperature) / best


@pytest.mark.parametrize(
    ("images", "settings"),
    [
        (2000, {"solver": gn.KFAC(6), "augment": ["flip"]}),  # whose labels are smoothed
        (4000, {"solver": gn.KFAC(10), "C": np.inf}),  # which learns its images by heart
    ],
    ids=["too modest", "too sure"],
)
def test_the_log_loss_is_near_that_of_the_best_temperature(images, settings):
    """The temperature rests on few images, so one seed alone is noisy."""
    X, y = gn.read_dataset(DATA)
    X = X[:, ::2, ::2]
    layers = [gn.Conv(16, 3, pool=2), gn.Conv(32, 3, pool=2)]
    excesses = []
    for seed in range(3):
        model = gn.Classifier(layers, backend="cpu", seed=seed, **settings)
        model.fit(X[:images], y[:images])
        excesses.append(excess_log_losses(model, X[images:], y[images:]))
    calibrated, uncalibrated = np.mean(excesses, axis=0)
    assert calibrated < 1.08 < uncalibrated


def test_every_view_of_the_model_has_the_temperature(backend, tmp_path):
    X, y = bars(40)
    settings = {"backend": backend, "preprocess": "none", "dtype": "float64"}
    model = gn.Classifier(LAYERS, gn.KFAC(1, batch_size=20), **settings)
    model.fit(X / 255, y, validation=0.25).save(tmp_path / "model")
    assert abs(model.model_.record.temperature - 1) > 0.005
    outputs = gn.Objective(model.network_, X / 255, y, backend="numpy", dtype="float64").outputs(
        model.theta_
    )
    for each in model, gn.load(tmp_path / "model", backend):
        assert_close(each.decision_function(X / 255), outputs, 1e-9)
        assert_close(each.predict_proba(X / 255), softmax(outputs, axis=1), 1e-9)


def test_images_are_set_aside_aloud_and_a_resumed_run_ends_alike(tmp_path, capsys):
    def fit(**job):
        model = gn.Classifier(LAYERS, gn.KFAC(2, batch_size=500), backend="cpu", verbose=True)
        return model.fit(*bars(2000), **job).theta_

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "state", callback=interrupt_after(1))
    assert "images are set aside" in capsys.readouterr().err
    assert np.array_equal(fit(checkpoint=tmp_path / "state", resume=True), fit())


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_stored_models_keep_their_probabilities(version):
    assert (
        gn.load(ROOT / "tests/stored" / version / "kfac.checkpoint").model_.record.temperature == 1
    )


def test_a_rare_class_keeps_its_rate():
    """The 150 images that could be set aside would hold two of it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(23_000, 10))
    y = rng.random(len(X)) < 1 / (1 + np.exp(6 - X[:, :4].sum(axis=1)))
    model = gn.Classifier([gn.Dense(32), gn.Dense(2)], "kfac", backend="numpy")
    found = model.fit(X[:3000], y[:3000]).predict_proba(X[3000:])[:, 1]
    assert model.model_.record.held_out.how == "cross-validation"
    assert found.mean() == pytest.approx(y[3000:].mean(), rel=0.4)
