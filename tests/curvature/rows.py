"""A small set of features with classes and values, and a head that is fitted exactly."""

import numpy as np

import gpunewton as gn

RNG = np.random.default_rng(0)
X = RNG.standard_normal((70, 5)) * [3, 2, 1, 1, 0.5] + 4
Y = (X[:, :3] / [3, 2, 1] + RNG.standard_normal((70, 3)) - [4 / 3, 2, 4]).argmax(axis=1)
VALUES = 100 + 10 * (X[:, 0] + RNG.standard_normal(70))
T, LABELS = X[60:], Y[60:]
X, Y, VALUES, T_VALUES = X[:60], Y[:60], VALUES[:60], VALUES[60:]
EXACT = {"dtype": "float64", "backend": "numpy"}


def fitted(kind=gn.Classifier, X=X, y=Y, **settings):
    solver = gn.Newton(30, gradient_tolerance=1e-8)
    return kind(solver=solver, **EXACT | {"C": 0.5} | settings).fit(X, y)
