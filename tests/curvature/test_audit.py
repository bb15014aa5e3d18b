import numpy as np
import pytest
from sklearn.linear_model import Ridge

import gpunewton as gn
from gpunewton.curvature import opinions
from gpunewton.curvature.head import Workplace
from tests.helpers import LAYERS, SMALL_RESIDUAL, assert_close, bars

RNG = np.random.default_rng(0)
TRUE = np.arange(120) % 3
FEATURES = RNG.standard_normal((120, 150)) + 5 * np.eye(150)[TRUE]
WRONG = [4, 31, 50, 77, 99]
GIVEN = TRUE.copy()
GIVEN[WRONG] = (TRUE[WRONG] + 1) % 3
NAMES = np.array(["ant", "bee", "cat"])


def worst(found, count=5):
    return sorted(np.argsort(-found.suspicion)[:count])


def test_labels_that_the_model_has_learnt_are_found(backend):
    model = gn.Classifier(C=1e3, backend="numpy").fit(FEATURES, NAMES[GIVEN])
    assert model.score(FEATURES, NAMES[GIVEN]) == 1
    found = gn.audit(model.set_params(backend=backend), FEATURES, NAMES[GIVEN])
    assert worst(found) == WRONG
    assert found.suggested[WRONG].tolist() == NAMES[TRUE[WRONG]].tolist()
    assert (found.suggested != NAMES[GIVEN]).all() and (found.duplicate_of == -1).all()
    assert ((found.suspicion >= 0) & (found.suspicion <= 1)).all()


@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
@pytest.mark.parametrize("rows", [slice(1), slice(6), slice(0, 60, 3), slice(60)], ids=str)
def test_unseen_images_are_judged_however_few_or_alike_their_labels(rows, loss):
    model = gn.Classifier(LAYERS, gn.KFAC(), loss=loss, backend="cpu").fit(*bars(150))
    images, y = (each[rows] for each in bars(60, seed=1))
    y[-1] = 1
    found = gn.audit(model, images, y)
    assert found.suspicion.argmax() == len(y) - 1 and found.suspicion[-1] > 0.5


def test_wrong_values_and_marks_are_found():
    values = 50 + 10 * FEATURES[:, 0] + 1000 * np.isin(np.arange(120), [7])
    found = gn.audit(gn.Regressor().fit(FEATURES[:, :5], values), FEATURES[:, :5], values)
    assert worst(found, 1) == [7] and found.suggested[7] < 200
    marks = np.c_[GIVEN == 0, GIVEN != 2].astype(int)
    found = gn.audit(gn.Classifier().fit(FEATURES[:, :5], marks), FEATURES[:, :5], marks)
    assert worst(found) == WRONG
    assert found.suggested[4].tolist() == [0, 1]


def test_near_duplicates_point_to_the_first_of_their_group():
    features = FEATURES.copy()
    features[[40, 90]] = features[10] + 0.2 * RNG.standard_normal((2, 150))
    features[100:] = features[5]
    expected = np.full(120, -1)
    expected[[40, 90]] = 10
    expected[100:] = 5
    model = gn.Classifier(C=1).fit(features, TRUE)
    assert gn.audit(model, features, TRUE).duplicate_of.tolist() == expected.tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fine_tuned_model_is_audited_on_its_frozen_layers(tmp_path):
    gn.Classifier(SMALL_RESIDUAL, gn.KFAC(20), backend="cpu").fit(*bars(90, 1)).save(tmp_path / "m")
    images, y = bars(90)
    y[8] = 0
    model = gn.Classifier(pretrained=tmp_path / "m", backend="cpu").fit(images, y)
    assert model.model_.record.recipe.frozen_layers == 2
    assert worst(gn.audit(model, images, y), 1) == [8]


def clusters(count, classes, apart, width=20):
    rng, y = np.random.default_rng(2), np.arange(count) % classes
    means = rng.standard_normal((classes, width)) * apart / width**0.5
    return means[y] + rng.standard_normal((count, width)), y


def audited(X, y, **weighting):
    model = gn.Classifier(C=0.1, backend="numpy").fit(X, y, **weighting)
    return gn.audit(model, X, y, **weighting)


@pytest.mark.parametrize("flaw", ["none", "copies", "outlier"])
def test_flips_among_many_classes_are_flagged(flaw):
    X, y = clusters(240, 40, 9)
    y[1:11] += 1
    if flaw == "copies":
        X, y = np.tile(X, (3, 1)), np.tile(y, 3)
    if flaw == "outlier":
        X[0] *= 1000
    assert np.flatnonzero(audited(X, y).flagged[1:240]).tolist() == list(range(10))


@pytest.mark.parametrize(("classes", "apart"), [(2, 0.6), (2, 2), (10, 2)])
def test_hard_images_are_seldom_flagged(classes, apart):
    flagged = audited(*clusters(300, classes, apart)).flagged
    assert flagged.dtype == bool and flagged.mean() < 0.03


def test_images_of_weight_zero_are_judged_but_do_not_judge():
    X, y = clusters(150, 3, 7)
    weights = np.arange(150) < 60
    y[60:] = (y[60:] + 1) % 3
    assert np.array_equal(audited(X, y, sample_weight=weights).flagged, ~weights)


def test_tags_are_audited_where_each_image_has_one():
    tags = (FEATURES[:, :3] > 2).astype(int)
    model = gn.Classifier(C=1, backend="numpy").fit(FEATURES[:, :3], tags)
    found = gn.audit(model, FEATURES[:, :3], np.eye(3, dtype=int)[GIVEN])
    assert worst(found) == WRONG
    assert np.array_equal(found.suggested[WRONG], np.eye(3)[TRUE[WRONG]])


def test_a_wild_value_hides_no_other(backend):
    values = FEATURES[:, 0] + 0.1 * FEATURES[:, 9]
    values[[7, 20]] += 1e4, 3
    model = gn.Regressor(C=1, backend="numpy").fit(FEATURES[:, :5], values)
    found = gn.audit(model.set_params(backend=backend), FEATURES[:, :5], values)
    assert np.flatnonzero(found.flagged).tolist() == [7, 20]


@pytest.mark.parametrize("shape", [(30, 4), (12, 20)], ids=str)
def test_opinions_are_those_of_fits_without_the_image(shape, monkeypatch):
    rng = np.random.default_rng(3)
    X, weights = rng.standard_normal(shape), rng.uniform(0.5, 2, shape[0])
    marks = np.arange(len(X))[:, None] % 3 == np.arange(3)
    place = Workplace(gn.Classifier(C=1, backend="numpy").fit(X, marks.argmax(axis=1)))
    monkeypatch.setattr(opinions, "_RIDGES", np.array([0.3]))
    monkeypatch.setattr(opinions, "_SHRINKAGES", [0.3])
    monkeypatch.setattr(opinions, "_AT_THE_MIDDLE", 0)

    def scatter(weights, marks):
        means = (marks.T * weights) @ X / (weights @ marks)[:, None]
        offsets = X - marks @ means
        return means, offsets, offsets.T * weights @ offsets

    _, _, total = scatter(weights, np.ones((len(X), 1)))
    ridge = 0.3 * np.trace(total) / np.linalg.matrix_rank(total)
    _, offsets, within = scatter(weights, marks)
    shrinkage = 0.3 * np.trace(within) / shape[1] * np.eye(shape[1])
    usual = np.median((offsets @ np.linalg.inv(within + shrinkage) * offsets).sum(axis=1))
    values, distances2 = [], []
    for k, row in enumerate(X):
        others = np.where(np.arange(len(X)) == k, 0, weights)
        values.append(Ridge(ridge).fit(X, marks, others).predict([row])[0])
        means, _, within = scatter(others, marks)
        ways = row - means
        astray = 1 + 1 / marks[others > 0].sum(axis=0)
        distances2.append((ways @ np.linalg.inv(within + shrinkage) * ways).sum(axis=1) / astray)
    assert_close(opinions.by_ridge(place, X, marks.astype(float), weights), np.array(values), 1e-8)
    (found,) = opinions.by_discriminant(place, X, marks, weights)
    assert_close(found, -np.log(distances2 + usual), 1e-8)
