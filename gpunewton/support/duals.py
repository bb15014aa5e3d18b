"""Dual numbers: values that carry their own derivative through a formula, or through array code.

The value is an array, or a symbol of formulas.py. Whatever a dual does not offer is a TypeError or
an AttributeError, so a derivative is never dropped in silence.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from . import formulas
from .arrays import matmul
from .formulas import Rule, Vector

# Of x, and of y = the function of x.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sqrt": lambda x, y: 0.5 / y,
    "square": lambda x, y: 2 * x,
    "sin": lambda x, y: _function("cos", x),
    "cos": lambda x, y: -_function("sin", x),
    "tanh": lambda x, y: 1 - y * y,
    "erf": lambda x, y: 2 / math.pi**0.5 * formulas.exp(-x * x),
    "absolute": lambda x, y: np.sign(x),
}


def _function(name: str, x: Any) -> Any:
    """NumPy's functions hand a CuPy array on to CuPy's."""
    return (getattr(formulas, name, None) or getattr(np, name))(x)


def _parts(x: Any) -> tuple[Any, Any]:
    return (x.value, x.change) if isinstance(x, Dual) else (x, None)


def _is_zero(x: Any) -> bool:
    return isinstance(x, int | float) and x == 0


def _sum(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return first + second


def _spread(value: Any, change: Any) -> Dual:
    """A change that is broadcast only later would be summed too few times."""
    if change is not None and getattr(change, "shape", ()) != getattr(value, "shape", ()):
        change = np.broadcast_to(change, value.shape)
    return Dual(value, change)


def _add(left: Any, right: Any) -> Dual:
    (x, dx), (y, dy) = _parts(left), _parts(right)
    return _spread(x + y, _sum(dx, dy))


def _subtract(left: Any, right: Any) -> Dual:
    (x, dx), (y, dy) = _parts(left), _parts(right)
    return _spread(x - y, _sum(dx, None if dy is None else -dy))


def _product(times: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Dual]:
    def product(left: Any, right: Any) -> Dual:
        (x, dx), (y, dy) = _parts(left), _parts(right)
        if _is_zero(left) or _is_zero(right):
            return Dual(times(x, y))
        change = _sum(None if dx is None else times(dx, y), None if dy is None else times(x, dy))
        return Dual(times(x, y), change)

    return product


def _divide(left: Any, right: Any) -> Dual:
    (x, dx), (y, dy) = _parts(left), _parts(right)
    ratio = x / y
    change = _sum(dx, None if dy is None else -(ratio * dy))
    return Dual(ratio, None if change is None else change / y)


def _power(base: Any, exponent: Any) -> Dual:
    if isinstance(exponent, Dual):
        raise TypeError("a power has no derivative here unless its exponent is a constant")
    x, dx = _parts(base)
    is_still = dx is None or _is_zero(exponent)
    return Dual(x**exponent, None if is_still else exponent * x ** (exponent - 1) * dx)


def _where(condition: Any, yes: Any, no: Any) -> Dual:
    chosen, (x, dx), (y, dy) = _parts(condition)[0], _parts(yes), _parts(no)
    value = formulas.where(chosen, x, y)
    if dx is None and dy is None:
        return Dual(value)
    return _spread(value, formulas.where(chosen, 0 if dx is None else dx, 0 if dy is None else dy))


def _stepwise(function: Callable[..., Any]) -> Callable[..., Dual]:
    """One that is constant in pieces."""
    return lambda *operands: Dual(function(*(_parts(each)[0] for each in operands)))


# By NumPy's name: Python's name, and the rule.
_OPERATORS: dict[str, tuple[str, Callable[[Any, Any], Dual]]] = {
    "add": ("add", _add),
    "subtract": ("sub", _subtract),
    "multiply": ("mul", _product(operator.mul)),
    "divide": ("truediv", _divide),
    "power": ("pow", _power),
    "matmul": ("matmul", _product(matmul)),
    "bitwise_and": ("and", _stepwise(operator.and_)),
    "bitwise_or": ("or", _stepwise(operator.or_)),
    "less": ("lt", _stepwise(operator.lt)),
    "less_equal": ("le", _stepwise(operator.le)),
    "greater": ("gt", _stepwise(operator.gt)),
    "greater_equal": ("ge", _stepwise(operator.ge)),
    "equal": ("eq", _stepwise(operator.eq)),
    "not_equal": ("ne", _stepwise(operator.ne)),
}
_OTHERS: dict[str, Callable[..., Dual]] = {
    "negative": lambda x: -x,
    "sign": _stepwise(np.sign),
    "maximum": lambda x, y: _where(x < y, y, x),
    "minimum": lambda x, y: _where(x > y, y, x),
}
_LINEAR = ("sum", "mean", "reshape", "transpose", "swapaxes", "copy")
_LINEAR_FUNCTIONS = (*_LINEAR, "roll", "flip", "broadcast_to", "zeros_like")


class Dual:
    """A value, and how it changes: None if it does not."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, value: Any, change: Any = None) -> None:
        self.value = value
        self.change = change
        self._has_views = False

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
    T = property(lambda self: self.transpose())

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def _mapped(self, linear: Callable[[Any], Any], is_view: bool = False) -> Dual:
        result = Dual(linear(self.value), None if self.change is None else linear(self.change))
        if is_view:
            self._has_views = result._has_views = True
        return result

    def __neg__(self) -> Dual:
        return self._mapped(operator.neg)

    def __abs__(self) -> Dual:
        return self._through("absolute")

    def __getitem__(self, index: Any) -> Dual:
        return self._mapped(lambda part: part[_parts(index)[0]], is_view=True)

    def astype(self, dtype: Any) -> Dual:
        if np.dtype(dtype).kind != "f":
            return Dual(self.value.astype(dtype))
        return self._mapped(lambda part: part.astype(dtype))

    def _through(self, name: str) -> Dual:
        value = _function(name, self.value)
        if self.change is None:
            return Dual(value)
        return Dual(value, _SLOPES[name](self.value, value) * self.change)

    def _become(self, other: Dual) -> Dual:
        if self._has_views:
            raise TypeError("an array that shares its memory is changed in place")
        self.value, self.change = other.value, other.change
        return self

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a value is copied into a plain array, which has no derivative")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name in _SLOPES:
                return self._through(name)
            if name in _OPERATORS:
                return _OPERATORS[name][1](*operands)
            if name in _OTHERS:
                return _OTHERS[name](*operands)
        raise TypeError(f"{name} has no derivative here{' in place' if 'out' in options else ''}")

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if name == "where" and len(arguments) == 3:
            return _where(*arguments)
        if name in ("concatenate", "stack") and "out" not in options:
            values, changes = zip(
                *((_parts(each)[0], change_of(each)) for each in arguments[0]), strict=True
            )
            return Dual(
                *(function(parts, *arguments[1:], **options) for parts in (values, changes))
            )
        if name not in _LINEAR_FUNCTIONS or "out" in options:
            raise TypeError(f"{name} has no derivative here")
        return self._mapped(lambda part: function(part, *arguments[1:], **options), _views(name))


def _views(name: str) -> bool:
    return name in ("reshape", "transpose", "swapaxes", "flip", "broadcast_to")


def _method(name: str) -> Callable[..., Dual]:
    def method(self: Dual, *arguments: Any, **options: Any) -> Dual:
        return self._mapped(operator.methodcaller(name, *arguments, **options), _views(name))

    return method


def _add_operator(name: str, rule: Callable[[Any, Any], Dual]) -> None:
    setattr(Dual, f"__{name}__", rule)
    if hasattr(operator, f"i{name}"):
        setattr(Dual, f"__r{name}__", lambda self, other: rule(other, self))
        setattr(Dual, f"__i{name}__", lambda self, other: self._become(rule(self, other)))


for _name in _LINEAR:
    setattr(Dual, _name, _method(_name))
for _name, _rule in _OPERATORS.values():
    _add_operator(_name, _rule)


def linearly(function: Callable[[Any], Any], x: Any) -> Any:
    """Applies a function that is linear in x, and that a dual could not pass through."""
    return x._mapped(function) if isinstance(x, Dual) else function(x)


def change_of(result: Any) -> Any:
    """Zeros, where it does not change."""
    value, change = _parts(result)
    return 0 * value if change is None else change


@cache
def rule_of_slope(rule: Rule) -> Rule | None:
    """For a rule that gives a function's value and its slope: one whose value is the second
    derivative, and which has no slope. None if that is zero wherever there is one."""

    def second(x: Vector) -> tuple[Vector, Vector]:
        return rule.formula(Dual(x, 0 * x + 1))[1].change, 0 * x

    return None if second(np.zeros(1))[0] is None else Rule(second)
