import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import LAYERS, SMALL_RESIDUAL, bars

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
