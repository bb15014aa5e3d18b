"""Predictions that average over views, against images that are flipped and padded in NumPy."""

import copy
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.data.views import views_of
from gpunewton.engine import memory
from gpunewton.estimators import familiarity, verdict
from gpunewton.interop.onnx_export import to_onnx
from gpunewton.io import model_file
from tests import tiny_resnet
from tests.card import counted
from tests.engine.measuring import least_limit, peak_of
from tests.helpers import LAYERS, assert_close, bars, interrupt_after, optional

X, Y = bars(60)
T, U = bars(30, seed=1)
PHOTOS = np.random.default_rng(0).integers(0, 256, (90, 16, 16, 3), np.uint8)
KINDS = np.arange(90) % 3
PHOTOS[np.arange(90), :, :5, KINDS] //= 2  # on the left alone, so that the mirror image differs
OBLONG = np.random.default_rng(0).integers(0, 256, (20, 7, 50, 3), np.uint8)


def by_hand(outputs, images, views, shift=(1, 1)):
    def both_ways(own):
        return (outputs(own) + outputs(own[:, :, ::-1])) / 2

    if views == 2:
        return both_ways(images)
    (down, across), (height, width) = shift, images.shape[1:3]
    margins = [(0, 0), (down, down), (across, across), (0, 0)][: images.ndim]
    padded = np.pad(images, margins, "reflect")
    corners = padded[:, :height, :width], padded[:, -height:, -width:]
    return both_ways(images) / 2 + sum(map(both_ways, corners)) / 4


def with_views(model, views):
    """Not a shallow copy, whose memory on a GPU would live as long as the fixture."""
    return copy.deepcopy(model).set_params(views=views)


def logits(model):
    """Of one view, before the temperature."""
    return lambda images: with_views(model, 1)._answers(images, np.asarray)


@pytest.fixture(scope="module")
def plain():
    return gn.Classifier(LAYERS, gn.KFAC(2), backend="numpy").fit(X, Y, validation=(T, U))


@pytest.fixture(scope="module")
def oblong():
    model = gn.Regressor([gn.Conv(2, 3, pool=2)], gn.KFAC(1), backend="numpy", views=6)
    return model.fit(OBLONG, 50 + OBLONG[:, :2, 0, 0] / 9)


@pytest.fixture
def judged(monkeypatch):
    """The held-out answers from which each fit drew its temperature."""
    found = []
    real = verdict.temperature

    def watched(answers, *rest):
        found.append(answers)
        return real(answers, *rest)

    monkeypatch.setattr(verdict, "temperature", watched)
    return found


@pytest.mark.parametrize("views", [2, 6])
def test_each_backend_averages_the_outputs(plain, backend, views, monkeypatch):
    monkeypatch.setattr(memory, "MAX_CHUNK", 4)
    images = T[:10]
    expected = by_hand(plain.decision_function, images, views)
    assert np.abs(expected - plain.decision_function(images)).max() > 0.01
    model = with_views(plain, views).set_params(backend=backend)
    assert_close(model.decision_function(images), expected, 1e-5)
    odds = np.exp(expected)
    assert_close(model.predict_proba(images), odds / odds.sum(axis=1, keepdims=True), 1e-5)
    assert (model.predict(images) == expected.argmax(axis=1)).all()
    assert model.score(images, expected.argmax(axis=1)) == 1
    assert model.predict(images[:0]).shape == (0,)


def test_the_papers_mean_image_is_not_mirrored_with_the_image(backend):
    model = gn.Classifier(LAYERS, gn.KFAC(1), backend="numpy", preprocess="paper")
    images = T[:6].copy()
    images[:, -1, 3] = 255  # which one shift leaves out, so that it is stretched anew
    expected = by_hand(model.fit(X[:21], Y[:21]).decision_function, images, 6)
    model.set_params(backend=backend, views=6)
    for given in images, images + 1e12, images, images, images:  # a GPU then replays a graph
        assert_close(model.decision_function(given), expected, 1e-5)


def test_a_regressor_shifts_each_side_by_a_thirty_second(oblong):
    expected = by_hand(with_views(oblong, 1).predict, OBLONG, 6, shift=(1, 2))
    assert_close(oblong.predict(OBLONG), expected, 1e-6)
    assert {view.jitter[0] for view in views_of(6, (224, 224, 3))} == {0, -7, 7}


def test_a_gpu_waits_once_and_replays_all_the_views(plain, tuned_machine):
    model = with_views(plain, 6).set_params(backend="cuda")
    expected = by_hand(plain.decision_function, T[:8], 6)
    model.predict(T[:2])
    for start in range(0, 8, 2):
        with counted(tuned_machine) as counts:
            found = model.decision_function(T[start : start + 2])
        assert (counts["uploads"], counts["waits"], counts["downloads"]) == (1, 1, 1)
        assert_close(found, expected[start : start + 2], 1e-5)
    assert gn.backends.select("cuda", "float32").graph_counts()["replayed"] >= 3
    one = model.set_params(views=1).decision_function(T[:2])
    assert_close(one, plain.decision_function(T[:2]), 1e-5)


@pytest.mark.parametrize("preprocess", ["auto", "paper"])
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_the_views_keep_to_the_memory_limit(name, preprocess):
    images = np.random.default_rng(0).integers(0, 256, (60, 48, 48, 3), np.uint8)
    model = gn.Classifier([], gn.Newton(0), backend=name, preprocess=preprocess, views=6)
    expected = model.fit(images[:6], Y[:6]).decision_function(images)

    def predict(limit):
        return model.set_params(memory_limit=limit).decision_function(images)

    limit = 2 * least_limit(predict)
    assert_close(predict(limit), expected, 1e-5)
    assert peak_of(lambda: predict(limit)) <= limit


@pytest.mark.parametrize("kind", ["scratch", "cached layers"])
def test_fit_judges_a_validation_set_with_the_views(kind, backend, judged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if kind == "scratch":
        model = gn.Classifier(LAYERS, gn.KFAC(1))
        train, (images, labels) = (X[:21], Y[:21]), (T, U)
    else:
        model = tiny_resnet.head(solver=gn.Newton(3))
        train, (images, labels) = (PHOTOS[:21], KINDS[:21]), (PHOTOS[60:] / 255, KINDS[60:])
    model.set_params(backend=backend, views=6, recall={0: 0.9})
    record = model.fit(*train, validation=(images, labels)).model_.record
    model.set_params(backend="numpy")
    assert_close(judged[0].outputs, by_hand(logits(model), images, 6), 1e-5)
    assert record.held_out.score == pytest.approx(model.score(images, labels))
    found = (model.predict(images)[labels == 0] == 0).mean()
    assert record.held_out.recalls[0].share == pytest.approx(found)


def test_trials_of_a_head_are_judged_with_the_views(judged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thetas = []
    real = gn.estimators.judging.Judge.answers

    def watched(judge, theta, ranks, rows):
        thetas.append((theta.copy(), rows))
        return real(judge, theta, ranks, rows)

    monkeypatch.setattr(gn.estimators.judging.Judge, "answers", watched)
    model = tiny_resnet.head(C=None, backend="numpy", views=2).fit(PHOTOS, KINDS)
    assert model.model_.record.held_out.how == "cross-validation"
    features = by_hand(model.embed, PHOTOS, 2)
    expected = [features[rows] @ own[:-3].reshape(3, -1).T + own[-3:] for own, rows in thetas]
    assert_close(judged[0].outputs, np.concatenate(expected), 1e-5)


def test_a_limit_too_small_for_the_views_of_cached_layers_is_refused_before_training(
    backend, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    iterations = []

    def fit(limit):
        model = tiny_resnet.head(solver=gn.Newton(1), backend=backend, memory_limit=limit)
        pair = PHOTOS[:9], KINDS[:9]
        model.set_params(views=6)
        return model.fit(PHOTOS[9:18], KINDS[9:18], validation=pair, callback=iterations.append)

    limit = "1kB"
    for _ in range(8):  # each step of fit names its own need
        try:
            model = fit(limit)
            break
        except MemoryError as refusal:
            assert not iterations
            limit = re.search(r"which need ([^;]*)", str(refusal))[1]
    assert model.model_.record.held_out.images == 9


def test_a_regressors_held_out_score_is_that_of_its_views():
    model = gn.Regressor(LAYERS[:2], gn.KFAC(1), backend="numpy", views=2)
    held_out = model.fit(X, 1.5 * Y, validation=(T, 1.5 * U)).model_.record.held_out
    assert held_out.score == pytest.approx(model.score(T, 1.5 * U), abs=1e-5)
    assert held_out.score != pytest.approx(with_views(model, 1).score(T, 1.5 * U), abs=1e-3)


def test_views_that_are_set_later_are_saved_and_pickled(plain, tmp_path):
    model = with_views(plain, np.int64(6))
    model.save(tmp_path / "model")
    for again in gn.load(tmp_path / "model", "numpy"), pickle.loads(pickle.dumps(model)):
        assert again.views == 6
        assert_close(again.predict_proba(T), model.predict_proba(T), 0)
    assert plain.model_.record.options.views == 1


def test_earlier_files_and_pickles_have_one_view():
    stored = Path(__file__).parents[1] / "stored"
    assert gn.load(stored / "v3" / "model.safetensors").views == 1
    state = gn.Classifier().__getstate__()
    del state["views"]
    earlier = object.__new__(gn.Classifier)
    earlier.__setstate__(state)
    assert earlier.get_params()["views"] == 1


def test_a_resumed_run_may_change_them(tmp_path):
    def fit(views, **more):
        model = gn.Classifier(LAYERS, gn.KFAC(2), backend="numpy", views=views)
        return model.fit(X, Y, validation=(T, U), **more)

    with pytest.raises(KeyboardInterrupt):
        fit(1, checkpoint=tmp_path / "run", callback=interrupt_after(1))
    resumed = fit(2, checkpoint=tmp_path / "run", resume=True)
    assert_close(resumed.predict_proba(T), fit(2).predict_proba(T), 0)


@pytest.mark.parametrize("views", [0, 3, 2.0, True, "2", None])
def test_other_counts_are_refused(plain, views, tmp_path):
    model = with_views(plain, views)
    for use in (
        lambda: model.fit(X, Y),
        lambda: model.predict(X),
        lambda: model.save(tmp_path / "m"),
    ):
        with pytest.raises(ValueError, match="views must be 1, 2"):
            use()


def test_features_have_no_views():
    rows = X.reshape(60, -1)[:9, :5] / 255
    with pytest.raises(ValueError, match="views=2 mirrors images, but this model takes rows of 5"):
        gn.Classifier(views=2).fit(rows, Y[:9])
    model = gn.Classifier(C=1, backend="numpy").fit(rows, Y[:9]).set_params(views=6)
    with pytest.raises(ValueError, match="views=6 mirrors images"):
        model.predict(rows)


def test_the_tools_of_trust_see_the_image_itself(plain):
    model = with_views(plain, 6)
    for tool in (
        lambda own: own.embed(T),
        lambda own: own.familiarity(T),
        lambda own: gn.influence(own, X, Y, T[:2], U[:2]),
        lambda own: gn.audit(own, X, Y).suspicion,
    ):
        assert_close(tool(model), tool(plain), 0)


def test_one_pass_gives_averaged_outputs_and_the_images_own_strangeness(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = tiny_resnet.head(backend="cpu", views=2).fit(PHOTOS[:18], KINDS[:18])
    assert model.model_.reference.layers
    outputs, found = familiarity.answers_and_strangeness(model._predicting(PHOTOS), model.model_)
    assert_close(outputs, by_hand(logits(model), PHOTOS, 2), 1e-5)
    assert_close(found, model._strangeness(PHOTOS), 1e-6)


@pytest.mark.parametrize("trainable", ["head", "all"])
def test_a_posterior_lies_around_the_averaged_outputs(plain, oblong, trainable, tmp_path):
    model = with_views(plain, 6)
    posterior = gn.Laplace(model, trainable).fit(X, Y)
    is_usual = posterior.uncertainty(X) < np.median(posterior.uncertainty(X))
    assert_close(posterior.predict_proba(X)[is_usual], model.predict_proba(X)[is_usual], 1e-5)
    posterior.save(tmp_path / "posterior")
    assert_close(gn.load(tmp_path / "posterior").predict_proba(T), posterior.predict_proba(T), 1e-5)

    posterior = gn.Laplace(oblong, trainable).fit(OBLONG, 50 + OBLONG[:, :2, 0, 0] / 9)
    assert_close(posterior.predict(OBLONG, return_std=True)[0], oblong.predict(OBLONG), 1e-6)


@pytest.mark.parametrize("views", [2, 6])
@pytest.mark.parametrize("kind", ["oblong", "a mean image"])
def test_both_exports_average(oblong, kind, views, tmp_path):
    torch, runtime = optional("torch"), optional("onnxruntime")
    if kind == "oblong":
        model, images = with_views(oblong, views), OBLONG
        expected = model.predict(images)
    else:
        model = gn.Classifier(LAYERS, gn.KFAC(1), backend="numpy", preprocess="paper", views=views)
        images = T[..., None]
        expected = model.fit(X[:21], Y[:21]).decision_function(images)
    model.save(tmp_path / "model")
    module = model.to_torch()
    session = runtime.InferenceSession(to_onnx(model_file.read(tmp_path / "model")))
    for count in len(images), 1:
        own = images[:count].astype(np.float32)
        assert_close(module(torch.tensor(own)).detach().numpy(), expected[:count], 1e-5)
        assert_close(session.run(None, {"images": own})[0], expected[:count], 1e-5)
    assert module(torch.tensor(own[:0])).shape == (0, expected.shape[1])


def test_the_commands_use_them(files, run):
    train = "train data.npz --net net.config --solver kfac --epochs 1 --backend numpy --out m"
    assert "invalid choice" in run(f"{train} --views 3", 2).err
    run(f"{train} --views 6 --preprocess auto")
    model = gn.load("m", "numpy")
    odds = np.exp(by_hand(with_views(model, 1).decision_function, X[:10], 6))
    expected = odds / odds.sum(axis=1, keepdims=True)
    rows = run("predict m data.npz --proba --backend numpy").out.splitlines()[1:]
    assert_close(np.array([row.split(",")[2:] for row in rows], float), expected, 1e-5)
    summary = json.loads(run("evaluate m data.npz --json --backend numpy").out)
    assert summary["log_loss"] == pytest.approx(-np.log(expected[range(10), Y[:10]]).mean(), 1e-4)
    for going_on in f"{train} --preprocess auto --resume", "train data.npz --warm-start --out m":
        run(f"{going_on} --backend numpy")
        assert gn.load("m").views == 6


def test_resuming_a_finished_model_calibrates_it_for_other_views(files, run):
    train = "train data.npz --net net.config --solver kfac --epochs 1 --valid 0.3 --backend numpy"
    run(f"{train} --out later")
    before = gn.load("later").model_.record.temperature
    run(f"{train} --out later --resume --views 2")
    run(f"{train} --out at-once --views 2")
    later, at_once = (gn.load(name).model_.record for name in ("later", "at-once"))
    assert later.temperature == at_once.temperature != before
    assert later.held_out == at_once.held_out
