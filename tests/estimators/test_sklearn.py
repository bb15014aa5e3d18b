import pickle

import numpy as np
import pytest

import gpunewton as gn
from tests.helpers import SHAPE, bars, classifier, optional

base = optional("sklearn.base")
estimator_checks = optional("sklearn.utils.estimator_checks")
model_selection = optional("sklearn.model_selection")

X, Y = bars()
ROWS = X.reshape(len(X), -1)

# docs/integrations.md lists these too.
CANNOT_APPLY = {
    "check_supervised_y_2d": "labels as a column are accepted without a warning",
    "check_dtype_object": "it wants a TypeError for objects in X, not a ValueError",
    "check_estimators_empty_data_messages": "it wants a message about features, not about pixels",
}


@pytest.mark.filterwarnings("ignore")
@estimator_checks.parametrize_with_checks(
    [
        gn.Classifier(
            [],
            gn.Newton(10, 1.0),
            loss="cross_entropy",
            C=10.0,
            preprocess="none",
            backend="numpy",
            dtype="float64",
        )
    ],
    expected_failed_checks=lambda _: CANNOT_APPLY,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_clone_and_pickle():
    model = classifier(2).fit(X, Y)
    copy = base.clone(model)
    assert (
        base.is_classifier(copy) and copy.solver == model.solver and copy.solver is not model.solver
    )
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).decision_function(X), model.decision_function(X)
    )


def test_pipeline_on_flat_rows():
    model = classifier(8, input_shape=SHAPE, preprocess="none", loss="cross_entropy")
    scaler = optional("sklearn.preprocessing").StandardScaler()
    pipeline = optional("sklearn.pipeline").make_pipeline(scaler, model)
    assert model_selection.cross_val_score(pipeline, ROWS, Y, cv=3).mean() > 0.8
    assert np.allclose(pipeline.fit(ROWS, Y).predict_proba(ROWS).sum(axis=1), 1)


@pytest.mark.sweep
def test_grid_search_in_two_processes():
    grid = {"C": [1e-6, 1.0], "solver__damping": [1.0, 1e9], "solver__max_iter": [8]}
    search = model_selection.GridSearchCV(
        classifier(solver="auto"), grid, cv=2, n_jobs=2, error_score="raise"
    ).fit(X, Y)
    assert search.best_params_ == {"C": 1.0, "solver__damping": 1.0, "solver__max_iter": 8}
