"""Elementwise functions that are written once, and run on arrays or are compiled for C and CUDA.

A formula is a Python function of arithmetic, comparisons and the functions below. Called with
arrays it computes; called with symbols it writes its own C.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np

from .arrays import namespace, on_device
from .threads import lazy

# What a rule's argument is. The last two have one value for all elements, in double precision.
Vector: TypeAlias = Any
Tally: TypeAlias = Any  # an array whose sum is the value; the device need not be waited for
Number: TypeAlias = Any  # a Python float

_REAL = "real"
_DOUBLE = "double"
_BOOLEAN = "int"


class Symbol:
    """A value in the C that is being written. Numbers stay double until they meet a vector."""

    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, name: str, c_type: str, statements: list[str]) -> None:
        self.name = name
        self.c_type = c_type
        self.statements = statements

    def apply(self, form: str, *operands: Any, is_boolean: bool = False) -> Symbol:
        """`form` has a {} for each operand, and may end a function's name with {suffix}."""
        is_real = any(getattr(each, "c_type", None) == _REAL for each in operands)
        conditions = [each for each in operands if getattr(each, "c_type", None) == _BOOLEAN]
        c_type = _REAL if is_real or conditions else _DOUBLE
        texts = [_as_c(each, c_type) for each in operands]
        name = f"v{len(self.statements)}"
        result = Symbol(name, _BOOLEAN if is_boolean else c_type, self.statements)
        value = form.format(*texts, suffix="_real" if c_type == _REAL else "")
        self.statements.append(f"const {result.c_type} {name} = {value};")
        return result

    def __neg__(self) -> Symbol:
        return self.apply("-{}", self)


def _as_c(operand: Any, c_type: str) -> str:
    if not isinstance(operand, Symbol):
        return f"(({c_type}){float(operand)!r})"
    return operand.name if operand.c_type in (c_type, _BOOLEAN) else f"(({c_type}){operand.name})"


def _operator(form: str, is_boolean: bool = False) -> Callable[[Symbol, Any], Symbol]:
    return lambda own, other: own.apply(form, own, other, is_boolean=is_boolean)


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Symbol, f"__{_name}__", _operator(f"{{0}} {_sign} {{1}}"))
    setattr(Symbol, f"__r{_name}__", _operator(f"{{1}} {_sign} {{0}}"))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "and": "&"}.items():
    setattr(Symbol, f"__{_name}__", _operator(f"{{0}} {_sign} {{1}}", is_boolean=True))


def _function(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        if isinstance(x, Symbol):
            return x.apply(name + "{suffix}({})", x)
        return getattr(namespace(x), name)(x)

    return function


cos = _function("cos")
exp = _function("exp")
log1p = _function("log1p")  # in C, only of values from 0 to 1
sin = _function("sin")
sqrt = _function("sqrt")
tanh = _function("tanh")


def erf(x: Any) -> Any:
    if isinstance(x, Symbol):
        return x.apply("erf{suffix}({})", x)
    if on_device(x):
        return namespace(x).ElementwiseKernel("T x", "T y", "y = erf(x)", "erf_of")(x)
    from scipy import special

    return special.erf(x)


def where(condition: Any, yes: Any, no: Any) -> Any:
    if isinstance(condition, Symbol):
        return condition.apply("{} ? {} : {}", condition, yes, no)
    return namespace(condition).where(condition, yes, no)


def maximum(x: Any, least: Any) -> Any:
    """A NaN in `x` stays."""
    if isinstance(x, Symbol):
        return x.apply("{0} < {1} ? {1} : {0}", x, least)
    return namespace(x).maximum(x, least)


def is_finite(x: Any) -> Any:
    return x - x == 0


class Rule:
    """A formula whose arguments are annotated as `Vector`, `Tally` or `Number`.

    As an update, it returns the new values of its first few arguments.
    """

    updates: ClassVar[list[Rule]] = []  # those that the library's modules define

    def __init__(self, formula: Callable[..., tuple[Any, ...]]) -> None:
        self.formula = formula
        self.name = formula.__name__
        parameters = inspect.signature(formula).parameters.values()
        self.kinds = tuple(str(each.annotation) for each in parameters)
        is_ours = formula.__module__.startswith("gpunewton.")
        if is_ours and formula.__qualname__ == self.name:
            self.updates.append(self)

    @lazy
    def _traced(self) -> tuple[list[Symbol], list[str], tuple[Any, ...]]:
        statements: list[str] = []
        arguments = [
            Symbol(f"a{place}", _REAL if kind == "Vector" else _DOUBLE, statements)
            for place, kind in enumerate(self.kinds)
        ]
        return arguments, statements, self.formula(*arguments)

    @property
    def result_count(self) -> int:
        return len(self._traced[2])

    @lazy
    def c_function(self) -> str:
        """`formula`, which takes a pointer for each result and then the arguments."""
        arguments, statements, results = self._traced
        parameters = [f"real *r{place}" for place in range(len(results))]
        parameters += [f"const {each.c_type} {each.name}" for each in arguments]
        stores = [f"*r{place} = {_as_c(each, _REAL)};" for place, each in enumerate(results)]
        body = "".join(f"    {line}\n" for line in (*statements, *stores))
        return f"INLINE void formula({', '.join(parameters)}) {{\n{body}}}\n"

    def c_call(self) -> str:
        """The statement that updates element `i`, where the arguments are named a0, a1, ..."""
        results = [f"a{place} + i" for place in range(self.result_count)]
        values = [f"a{k}[i]" if kind == "Vector" else f"a{k}" for k, kind in enumerate(self.kinds)]
        return f"formula({', '.join(results + values)});"

    def host_values(self, operands: tuple[Any, ...]) -> list[Any]:
        """With each tally and number as one float64."""
        pairs = zip(self.kinds, operands, strict=True)
        return [each if kind == "Vector" else np.float64(np.sum(each)) for kind, each in pairs]
