"""What `predict` does to photos before a model's preprocessing, in operations that an exported
graph can hold. It is written once, for PyTorch and ONNX; `estimators/intake.py` is its reference.

Resizing is a product with a matrix on each axis, whose rows are Pillow's filter at each new pixel.
The frameworks' own resizing has too few filters, no crop between pixels, and antialiases only in
newer runtimes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol, TypeAlias

from ..data import pixel_range
from ..data.pixel_range import BYTE, BYTES, UNIT
from ..data.reading import Geometry
from ..data.trained_range import TrainedRange
from ..io.model import Model

# A framework's tensor of floats or of truths, with Python's arithmetic, comparisons and &.
Tensor: TypeAlias = Any


class Operations(Protocol):
    def number(self, value: float) -> Tensor: ...
    def side(self, images: Tensor, axis: int) -> Tensor: ...
    def places(self, images: Tensor, axis: int) -> Tensor:
        """0, 1, ... for each pixel along that axis, as a row."""

    def column(self, count: int) -> Tensor:
        """0, 1, ... as a column."""

    def where(self, condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor: ...
    def floor(self, values: Tensor) -> Tensor: ...
    def round_to_even(self, values: Tensor) -> Tensor: ...
    def sin(self, values: Tensor) -> Tensor: ...
    def as_bytes(self, values: Tensor) -> Tensor:
        """Rounded half up, and clipped to 0 and 255."""

    def highest(self, values: Tensor) -> Tensor: ...
    def lowest(self, values: Tensor) -> Tensor: ...
    def mean(self, values: Tensor) -> Tensor: ...
    def row_sums(self, matrix: Tensor) -> Tensor: ...
    def transposed(self, matrix: Tensor) -> Tensor: ...


class _Axis(NamedTuple):
    """A photo's side is resized to `covered` pixels, of which the first `cut` are left out."""

    covered: Tensor
    cut: Tensor


def _axes(
    ops: Operations, images: Tensor, target: tuple[int, int], geometry: Geometry
) -> list[_Axis]:
    """Down and across, as `io/resizing.py` has them."""
    height = ops.side(images, 2)
    width = ops.side(images, 3)
    down, across = (ops.number(math.floor(side / (geometry.crop_share or 1))) for side in target)
    if geometry.resize == "crop":
        is_tall = across * height >= down * width
        taller = across * height / width
        wider = down * width / height
        if geometry.crop_share:
            taller = ops.floor(taller)
            wider = ops.floor(wider)
        down = ops.where(is_tall, taller, down)
        across = ops.where(is_tall, across, wider)
    if not geometry.crop_share:
        return [_Axis(down, (down - target[0]) / 2), _Axis(across, (across - target[1]) / 2)]
    has_size = abs(height - target[0]) + abs(width - target[1]) <= 0
    axes = []
    for covered, side in zip((down, across), target, strict=True):
        own = ops.where(has_size, ops.number(side), covered)
        axes.append(_Axis(own, ops.round_to_even((own - side) / 2)))
    return axes


def _sinc(ops: Operations, x: Tensor) -> Tensor:
    angle = math.pi * abs(x) + 1e-12
    return ops.sin(angle) / angle


def _filter(ops: Operations, method: str, x: Tensor) -> Tensor:
    """The weight of a pixel at the distance x."""
    far = abs(x)
    if method in ("nearest", "box"):
        is_near, weight = (x > -0.5) & (x <= 0.5), ops.number(1)
    elif method == "bilinear":
        is_near, weight = far < 1, 1 - far
    elif method == "hamming":
        is_near, weight = far < 1, _sinc(ops, x) * (0.54 + 0.46 * ops.sin(math.pi * (x + 0.5)))
    elif method == "lanczos":
        is_near, weight = far < 3, _sinc(ops, x) * _sinc(ops, x / 3)
    else:
        inner = (1.5 * far - 2.5) * far * far + 1
        outer = ((2.5 - 0.5 * far) * far - 4) * far + 2
        is_near, weight = far < 2, ops.where(far < 1, inner, outer)
    return ops.where(is_near, weight, ops.number(0))


def _weights(
    ops: Operations, images: Tensor, axis: int, plan: _Axis, count: int, method: str
) -> Tensor:
    """(new pixels, old pixels). In shrinking, the filter widens, so that no pixel is skipped."""
    side = ops.side(images, axis)
    centres = (ops.column(count) + 0.5 + plan.cut) * side / plan.covered
    distances = ops.places(images, axis) + 0.5 - centres
    if method != "nearest":
        distances = distances / ops.where(side > plan.covered, side / plan.covered, ops.number(1))
    weights = _filter(ops, method, distances)
    return weights / ops.row_sums(weights)


def resized(
    ops: Operations, images: Tensor, target: tuple[int, int], geometry: Geometry, are_bytes: Tensor
) -> Tensor:
    """Of (images, channels, height, width). Pillow rounds bytes after each axis."""

    def rounded(values: Tensor) -> Tensor:
        return ops.where(are_bytes, ops.as_bytes(values), values)

    down, across = _axes(ops, images, target, geometry)
    columns = _weights(ops, images, 3, across, target[1], geometry.method)
    rows = _weights(ops, images, 2, down, target[0], geometry.method)
    return rounded(rows @ rounded(images @ ops.transposed(columns)))


class _Levels(NamedTuple):
    highest: Tensor  # as `Levels.claimed` takes it
    are_bytes: Tensor


def _levels(ops: Operations, images: Tensor, pixel_type: str) -> _Levels:
    highest = ops.highest(images)
    if pixel_type != "float":
        return _Levels(highest, ops.number(pixel_type == "uint8") > 0)
    # A graph takes bytes as floats, so their values alone show what they are.
    fraction = ops.highest(images - ops.floor(images))
    are_bytes = (fraction <= 0) & (ops.lowest(images) >= 0) & (highest > UNIT) & (highest <= BYTE)
    may_be_unit = (highest > UNIT) & (highest <= pixel_range.MOST_NOISY_UNIT) & (fraction > 0)
    is_unit = may_be_unit & (ops.mean(images) <= pixel_range.MOST_UNIT_MEAN)
    return _Levels(ops.where(is_unit, ops.number(UNIT), highest), are_bytes)


def _on_trained_range(
    ops: Operations, images: Tensor, levels: _Levels, pixel_type: str, trained: TrainedRange
) -> Tensor:
    claims = [*trained.claims(pixel_type), *pixel_range.usual_claims(pixel_type != "float")]
    choices = [
        ((levels.highest > claim.lowest) & (levels.highest <= claim.highest), claim.pixel_range)
        for claim in claims
    ]
    if pixel_type == "float":
        choices.insert(0, (levels.are_bytes, BYTES))
    own = trained.own
    black = ops.number(own.black)
    factor = ops.number(1)
    for holds, found in reversed(choices):
        black = ops.where(holds, ops.number(found.black), black)
        factor = ops.where(holds, ops.number(own.span / found.span), factor)
    return (images - black) * factor + own.black


class PhotoInput(NamedTuple):
    target: tuple[int, int]  # the network's height and width
    geometry: Geometry | None
    trained: TrainedRange | None  # if it takes photos of any depth

    @classmethod
    def of(cls, model: Model) -> PhotoInput:
        height, width, _ = model.network.input_shape
        takes_photos = model.preprocessing.takes_photos
        trained = TrainedRange(model.preprocessing, model.reading) if takes_photos else None
        return cls((height, width), model.reading.geometry, trained)

    def admitted(
        self, ops: Operations, images: Tensor, pixel_type: str, has_size: bool = False
    ) -> Tensor:
        """From channels-first images of that type, to those that the preprocessing is made for."""
        geometry = None if has_size else self.geometry
        if not geometry and not self.trained:
            return images
        levels = _levels(ops, images, pixel_type)
        if geometry:
            images = resized(ops, images, self.target, geometry, levels.are_bytes)
        if self.trained:
            return _on_trained_range(ops, images, levels, pixel_type, self.trained)
        return images
