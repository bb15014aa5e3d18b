"""Serves any node, in every pass and on every device, by the node's own four functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..nn.nodes import PlainNode, Shape, Weights
from ..support.arrays import Array, matmul, namespace
from .device import Device
from .operations import Cotangents, Footprint, GradientSum, Operation, Trace, row_count

_Job = Callable[..., None]


def _images(rows: Array, shape: Shape) -> Array:
    return rows.reshape(len(rows), *shape)


def _write(target: Array, values: Array) -> None:
    target[...] = values.reshape(target.shape)


def _at(values: Array, positions: Array) -> Array:
    return values[namespace(positions).arange(len(positions))[:, None], positions]


class PlainOperation(Operation):
    """Its trace is the inputs. The device calls the functions that fill its results, as it may
    put that off until the work before them is done."""

    node: PlainNode

    def __init__(self, node: PlainNode, device: Device) -> None:
        self.node = node
        self._device = device
        self._alone = replace(node, offset=0)  # to unpack its own part of the folded weights
        real = device.dtype.itemsize
        self.footprint = Footprint(
            responses=node.temporaries * real // 2,
            pooled_row=node.outputs * real,
            explicit_row=node.parameter_count * real,
            inputs=node.all_inputs * real,
        )

    def _run(self, job: str, function: _Job, *operands: Array) -> None:
        self._device.call(self.node, f"plain_{job}", function, *operands)

    def _filled(self, job: str, fill: _Job, shape: tuple[int, ...], *operands: Array) -> Array:
        result = self._device.result(*shape)
        self._run(job, fill, result, *operands)
        return result

    def _unpacked(self, parameters: Array) -> Any:
        return None if parameters is None else self._alone.unpack(parameters)

    def _shaped(self, inputs: Sequence[Array]) -> list[Array]:
        return list(map(_images, inputs, self.node.in_shapes))

    def _each_row(self, cotangent: Array) -> Array:
        """(rows, images, height, width, channels)"""
        return cotangent.reshape(len(cotangent), -1, *self.node.out_shape).swapaxes(0, 1)

    def apply(
        self, weights: Array, inputs: Sequence[Array], records: bool, keeps_choice: bool
    ) -> tuple[Array, Trace]:
        def forward(output: Array, inputs: list[Array]) -> None:
            _write(output, self.node.forward(self._unpacked(weights), self._shaped(inputs)))

        output = self._filled("forward", forward, (len(inputs[0]), self.node.outputs), list(inputs))
        return output, Trace(pattern=list(inputs)) if records else Trace()

    def _all_moved(self, inputs: list[Array], moved: Sequence[Array]) -> list[Array]:
        """As the node takes them: a tangent for each input, or none at all."""
        if all(each is None for each in moved):
            return []
        zeros = namespace(inputs[0]).zeros_like
        pairs = zip(inputs, moved, strict=True)
        return self._shaped([zeros(still) if each is None else each for still, each in pairs])

    def _tangent(
        self, weights: Array, inputs: list[Array], direction: Array, moved: Sequence[Array]
    ) -> Array:
        parts = self._unpacked(weights), self._shaped(inputs), self._unpacked(direction)
        return self.node.tangent(*parts, self._all_moved(inputs, moved))

    def push_forward(
        self, weights: Array, trace: Trace, direction: Array, moved: Sequence[Array]
    ) -> Array:
        def tangent(output: Array, inputs: list[Array], moved: list[Array]) -> None:
            _write(output, self._tangent(weights, inputs, direction, moved))

        return self._filled(
            "tangent",
            tangent,
            (len(trace.pattern[0]), self.node.outputs),
            trace.pattern,
            list(moved),
        )

    def _add_gradient(self, gradient: Array, inputs: list[Array], cotangent: Array) -> None:
        shaped = self._shaped(inputs), _images(cotangent, self.node.out_shape)
        self._add_to(gradient, self.node.gradient(*shaped))

    def _add_to(self, gradient: Array, found: Weights) -> None:
        for part, values in zip(self._alone.unpack(gradient), found, strict=True):
            part += values

    def pull_back(
        self,
        weights: Array,
        trace: Trace,
        cotangent: Array,
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        node = self.node

        def transpose(results: list[Array], inputs: list[Array], cotangent: Array) -> None:
            for row, own in enumerate(self._each_row(cotangent)):
                found = node.transpose(self._unpacked(weights), self._shaped(inputs), own)
                for result, values in zip(results, found, strict=True):
                    if result is not None:
                        _write(result[:, row], values)

        if total is not None and node.parameter_count:
            gradient = self._device.part_of_sum(total, self)
            self._run("gradient", self._add_gradient, gradient, trace.pattern, cotangent)
        if not any(map(waiting.wants, node.reads)):
            return
        self._hand_back("transpose", transpose, waiting, trace.pattern, cotangent)

    def _hand_back(
        self,
        job: str,
        fill: _Job,
        waiting: Cotangents,
        inputs: list[Array],
        cotangent: Array,
        *more: Array,
    ) -> None:
        """`fill` first gets a result for each input, or None for one that wants none."""
        node = self.node
        leading = len(cotangent), row_count(node, cotangent)
        results = [
            self._device.result(*leading, math.prod(shape)) if waiting.wants(source) else None
            for source, shape in zip(node.reads, node.in_shapes, strict=True)
        ]
        self._run(job, fill, results, inputs, cotangent, *more)
        for source, result in zip(node.reads, results, strict=True):
            if result is not None:
                waiting.add(source, result)

    def add_second_derivative(
        self,
        weights: Array,
        inputs: list[Array],
        cotangent: Array,
        direction: Array,
        moved: Sequence[Array],
        waiting: Cotangents,
        total: GradientSum,
    ) -> None:
        gradient = None if total is None else self._device.part_of_sum(total, self)

        def second(
            results: list[Array], inputs: list[Array], cotangent: Array, moved: list[Array]
        ) -> None:
            point = self._unpacked(weights), self._shaped(inputs), self._each_row(cotangent)[0]
            along = self._unpacked(direction), self._all_moved(inputs, moved)
            found = self.node.second_derivative(*point, *along)
            for result, values in zip(results, found.inputs, strict=True):
                if result is not None:
                    _write(result, values)
            if gradient is not None and found.weights is not None:
                self._add_to(gradient, found.weights)

        self._hand_back("second", second, waiting, inputs, cotangent, list(moved))

    def add(self, base: Array, extra: Array) -> Array:
        def add(*arrays: Array) -> None:
            result, base, extra = (each.reshape(-1, self.node.outputs) for each in arrays)
            self._device.algebra.combine(1.0, base, 1.0, extra, result)

        return self._filled("add", add, extra.shape, base, extra)

    def image_gradients(self, trace: Trace, cotangent: Array) -> Array:
        def blocks(result: Array, inputs: list[Array], cotangent: Array) -> None:
            for row, own in enumerate(self._each_row(cotangent)):
                found: Weights = self.node.image_gradients(self._shaped(inputs), own)
                _write(result[:, row, : -self.node.out_channels], found.weight)
                _write(result[:, row, -self.node.out_channels :], found.bias)

        sizes = len(cotangent), row_count(self.node, cotangent), self.node.parameter_count
        return self._filled("image_gradients", blocks, sizes, trace.pattern, cotangent)

    def store(self, trace: Trace, cotangent: Array) -> Array:
        return self.image_gradients(trace, cotangent) if self.stores_explicitly else cotangent

    def add_product(
        self, jacobian: Array, weights: Array, trace: Trace, direction: Array, total: Array
    ) -> None:
        def product(total: Array, jacobian: Array, inputs: list[Array]) -> None:
            if self.stores_explicitly:
                found = matmul(jacobian.reshape(total.size, -1), direction[:, None])
            else:
                tangent = self._tangent(weights, inputs, direction, ())
                rows = jacobian.reshape(len(total), -1, self.node.outputs)
                found = matmul(rows, tangent.reshape(len(total), -1, 1))
            total += found.reshape(total.shape)

        self._run("product", product, total, jacobian, trace.pattern)

    def add_transposed(
        self, jacobian: Array, trace: Trace, shares: Array, total: GradientSum
    ) -> None:
        def transposed(
            gradient: Array, jacobian: Array, inputs: list[Array], shares: Array
        ) -> None:
            if self.stores_explicitly:
                gradient += matmul(shares.reshape(1, -1), jacobian.reshape(shares.size, -1))[0]
            else:
                rows = jacobian.reshape(len(shares), -1, self.node.outputs)
                cotangent = matmul(shares.reshape(len(shares), 1, -1), rows)
                self._add_gradient(gradient, inputs, cotangent)

        gradient = self._device.part_of_sum(total, self)
        self._run("transposed", transposed, gradient, jacobian, trace.pattern, shares)

    def patches_at(self, trace: Trace, positions: Array) -> Array:
        def sample(result: Array, inputs: list[Array]) -> None:
            result[..., :-1] = _at(self.node.patches(self._shaped(inputs)), positions)
            result[..., -1] = 1

        return self._filled(
            "sample_patches", sample, (*positions.shape, self.node.depth + 1), trace.pattern
        )

    def responses_at(self, trace: Trace, cotangent: Array, positions: Array) -> Array:
        def sample(result: Array, cotangent: Array) -> None:
            result[...] = _at(cotangent.reshape(len(result), -1, self.node.out_channels), positions)

        return self._filled(
            "sample_responses", sample, (*positions.shape, self.node.out_channels), cotangent
        )
