"""Arithmetic that writes itself into an ONNX graph, in float64."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .onnx_nodes import Builder

FLOAT = 1  # as TensorProto numbers them
DOUBLE = 11


def _binary(
    operator: str, is_reflected: bool = False
) -> Callable[[OnnxValue, OnnxValue | float], OnnxValue]:
    def method(self: OnnxValue, other: OnnxValue | float) -> OnnxValue:
        name = other.name if isinstance(other, OnnxValue) else self.graph.unnamed(other, np.float64)
        inputs = (name, self.name) if is_reflected else (self.name, name)
        return OnnxValue(self.graph, self.graph.apply(operator, *inputs))

    return method


class OnnxValue:
    def __init__(self, graph: Builder, name: str) -> None:
        self.graph = graph
        self.name = name

    def then(self, operator: str, *inputs: str, **attributes: object) -> OnnxValue:
        return OnnxValue(self.graph, self.graph.apply(operator, self.name, *inputs, **attributes))

    def __abs__(self) -> OnnxValue:
        return self.then("Abs")

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__ = _binary("Sub")
    __rsub__ = _binary("Sub", is_reflected=True)
    __truediv__ = _binary("Div")
    __matmul__ = _binary("MatMul")
    __lt__ = _binary("Less")
    __le__ = _binary("LessOrEqual")
    __gt__ = _binary("Greater")
    __ge__ = _binary("GreaterOrEqual")
    __and__ = _binary("And")
    __or__ = _binary("Or")


class OnnxOperations:
    """As `photo_input.Operations` describes them."""

    def __init__(self, graph: Builder) -> None:
        self._graph = graph

    def number(self, value: float) -> OnnxValue:
        return OnnxValue(self._graph, self._graph.unnamed(value, np.float64))

    def side(self, images: OnnxValue, axis: int) -> OnnxValue:
        size = images.then("Shape").then("Gather", self._graph.unnamed(axis, np.int64))
        return size.then("Cast", to=DOUBLE)

    def places(self, images: OnnxValue, axis: int) -> OnnxValue:
        return self.number(0).then("Range", self.side(images, axis).name, self.number(1).name)

    def count(self, end: int) -> OnnxValue:
        return OnnxValue(self._graph, self._graph.unnamed(np.arange(end), np.float64))

    def as_column(self, values: OnnxValue) -> OnnxValue:
        return values.then("Unsqueeze", self._graph.unnamed([1], np.int64))

    def where(self, condition: OnnxValue, then: OnnxValue, otherwise: OnnxValue) -> OnnxValue:
        return condition.then("Where", then.name, otherwise.name)

    def either(
        self,
        condition: OnnxValue,
        then: Callable[[], OnnxValue],
        otherwise: Callable[[], OnnxValue],
    ) -> OnnxValue:
        return condition.then(
            "If",
            then_branch=self._graph.branch(lambda: then().name, DOUBLE),
            else_branch=self._graph.branch(lambda: otherwise().name, DOUBLE),
        )

    def floor(self, values: OnnxValue) -> OnnxValue:
        return values.then("Floor")

    def round_to_even(self, values: OnnxValue) -> OnnxValue:
        return values.then("Round")

    def sin(self, values: OnnxValue) -> OnnxValue:
        return values.then("Sin")

    def as_bytes(self, values: OnnxValue) -> OnnxValue:
        return self.floor(values + 0.5).then("Clip", self.number(0).name, self.number(255).name)

    def highest(self, values: OnnxValue) -> OnnxValue:
        return values.then("ReduceMax", keepdims=0)

    def highest_of_each(self, images: OnnxValue) -> OnnxValue:
        return images.then("ReduceMax", axes=[1, 2, 3])

    def mean(self, values: OnnxValue) -> OnnxValue:
        return values.then("ReduceMean", keepdims=0)

    def sums(self, matrix: OnnxValue, axis: int) -> OnnxValue:
        return matrix.then("ReduceSum", self._graph.unnamed([axis], np.int64))
