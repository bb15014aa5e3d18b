"""Dual numbers, against differences."""

import numpy as np
import pytest

from gpunewton.nn.layers.activation import FUNCTIONS, Activation
from gpunewton.nn.lowering import Graph
from gpunewton.nn.nodes import IMAGES
from gpunewton.support import formulas
from gpunewton.support.arrays import matmul
from gpunewton.support.duals import Dual, change_of, linearly
from tests.helpers import assert_close

X, V, OTHER = np.random.default_rng(0).standard_normal((3, 4, 4))


def in_place(x):
    result = same = 2 * x
    result *= x
    return same


FOLLOWED = {
    "arithmetic": lambda x: (1 - x) * x / (3 + x**2) - OTHER / (x + 9) + abs(-x) ** 1.5 + x**0,
    "functions": lambda x: np.log(np.exp(x) + np.square(x)) + np.expm1(np.cos(x)) * np.sin(x),
    "formulas": lambda x: formulas.erf(x) * formulas.tanh(x) + formulas.log1p(formulas.sqrt(x * x)),
    "pieces": lambda x: np.where((x > 0) & (x < 1), x * x, 2) + np.maximum(x, OTHER) * np.sign(x),
    "masks": lambda x: np.minimum(x, 0.3) * ((x <= 0) | (x >= 1)).astype(x.dtype),
    "broadcast": lambda x: (x[0] + OTHER).sum() * (OTHER - x[:, :1]).mean(axis=1, keepdims=True),
    "shapes": lambda x: np.roll(x.T.reshape(2, 8), 1, axis=1).swapaxes(0, 1)[::2] ** 2,
    "joining": lambda x: np.stack([np.concatenate([x * x, OTHER], axis=1)] * 2),
    "matrices": lambda x: matmul(x, x) @ OTHER + OTHER @ x,
    "in place": in_place,
    "linearly": lambda x: linearly(lambda y: np.pad(y, 1), x * x),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_the_derivative(name):
    function = FOLLOWED[name]
    found = function(Dual(X, V))
    assert np.array_equal(found.value, function(X))
    assert_close(change_of(found), (function(X + 1e-6 * V) - function(X - 1e-6 * V)) / 2e-6, 1e-8)


def added_to_an_array(x):
    total = np.zeros(x.shape)
    total += x


@pytest.mark.parametrize(
    "function",
    [np.asarray, np.arctan, np.cumsum, added_to_an_array, lambda x: 2**x, lambda x: float(x[0, 0])],
)
def test_no_derivative_is_dropped_in_silence(function):
    with pytest.raises(TypeError):
        function(Dual(X, V))


def test_which_activations_are_straight():
    def is_straight(name):
        graph = Graph((1, 1, 1))
        return graph.nodes[Activation(name).lower(graph, IMAGES)].is_straight

    assert set(filter(is_straight, FUNCTIONS)) == {"relu", "relu6", "leaky_relu", "hardsigmoid"}
