"""What `predict` does to photos before a model's preprocessing, in operations that an exported
graph can hold. It is written once, for PyTorch and ONNX; `estimators/intake.py` is its reference.

Resizing is a product with a matrix on each axis, whose rows are Pillow's filter at each new pixel.
The frameworks' own resizing has too few filters, no crop between pixels, and antialiases only in
newer runtimes. It is done in float64 and with Pillow's rounding, since one level more or less in a
few pixels moves a deep network's probabilities by several points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from ..data import pixel_range
from ..data.pixel_range import BYTE, BYTES, UNIT, UNITS, PixelRange
from ..data.reading import Geometry
from ..data.trained_range import TrainedRange
from ..io.model import Model
from ..io.resizing import NEARLY_WHOLE, goes_down_first

# A framework's tensor of float64 or of truths, with Python's arithmetic, comparisons and &.
Tensor: TypeAlias = Any

_FIXED_POINT = 2.0**22  # of the weights by which Pillow resizes bytes


class Operations(Protocol):
    def number(self, value: float) -> Tensor: ...
    def side(self, images: Tensor, axis: int) -> Tensor: ...
    def count(self, end: int) -> Tensor:
        """0, 1, ... up to before that."""

    def places(self, images: Tensor, axis: int) -> Tensor:
        """A count of the pixels along that axis."""

    def as_column(self, values: Tensor) -> Tensor: ...
    def where(self, condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor: ...
    def either(
        self, condition: Tensor, then: Callable[[], Tensor], otherwise: Callable[[], Tensor]
    ) -> Tensor:
        """As `where` for one truth, but only what is needed is worked out."""

    def floor(self, values: Tensor) -> Tensor: ...
    def round_to_even(self, values: Tensor) -> Tensor: ...
    def sin(self, values: Tensor) -> Tensor: ...
    def as_bytes(self, values: Tensor) -> Tensor:
        """Rounded half up, and clipped to 0 and 255."""

    def highest(self, values: Tensor) -> Tensor: ...
    def highest_of_each(self, images: Tensor) -> Tensor:
        """With their four axes."""

    def mean(self, values: Tensor) -> Tensor: ...
    def sums(self, matrix: Tensor, axis: int) -> Tensor:
        """With both axes."""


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
    """For the height (new pixels, old pixels), and for the width the other way round: older ONNX
    runtimes fuse a transposition into the product, and then lack it for float64.

    In shrinking, the filter widens, so that no pixel is skipped.
    """
    step = ops.side(images, axis) / plan.covered
    centres = (ops.count(count) + 0.5 + plan.cut) * step
    places = ops.places(images, axis) + 0.5
    is_height = axis == 2
    distances = places - ops.as_column(centres) if is_height else ops.as_column(places) - centres
    if method != "nearest":
        distances = distances / ops.where(step > 1, step, ops.number(1))
    weights = _filter(ops, method, distances)
    return weights / ops.sums(weights, 1 if is_height else 0)


def _fixed(ops: Operations, weights: Tensor) -> Tensor:
    """Rounded half away from zero."""
    size = ops.floor(abs(weights) * _FIXED_POINT + 0.5) / _FIXED_POINT
    return ops.where(weights < 0, 0 - size, size)


def _resized(
    ops: Operations, images: Tensor, target: tuple[int, int], geometry: Geometry, are_bytes: Tensor
) -> Tensor:
    """Of (images, channels, height, width). Those that are bytes are rounded after each axis."""

    def rounded(values: Tensor) -> Tensor:
        return ops.where(are_bytes, ops.as_bytes(values), values)

    down, across = _axes(ops, images, target, geometry)
    columns = _fixed(ops, _weights(ops, images, 3, across, target[1], geometry.method))
    rows = _fixed(ops, _weights(ops, images, 2, down, target[0], geometry.method))

    def across_first() -> Tensor:
        return rounded(rows @ rounded(images @ columns))

    def down_first() -> Tensor:
        return rounded(rounded(rows @ images) @ columns)

    if not goes_down_first():
        return across_first()
    height, width = (down.covered, across.covered) if geometry.crop_share else target
    lost_rows = ops.side(images, 2) - height
    lost_columns = ops.side(images, 3) - width
    return ops.either((lost_rows > 0) & (lost_rows > 2 * lost_columns), down_first, across_first)


def _are_bytes(ops: Operations, levels: Tensor, tolerance: float) -> Tensor:
    """For each image."""
    is_near = ops.highest_of_each(abs(levels - ops.as_bytes(levels))) <= tolerance
    return is_near & (ops.highest_of_each(levels) > UNIT + tolerance)


def _type_of_whole_floats(trained: TrainedRange) -> str | None:
    """What whole numbers past 255 stand for, where a model goes by an array's type. None if they
    may be the floats that it was trained on."""
    own = trained.preprocessing.pixel_type
    if own == "float":
        return "integer" if trained.own == UNITS else None
    return own if own in ("uint16", "integer") else None


def _range_of(
    ops: Operations, images: Tensor, pixel_type: str, trained: TrainedRange
) -> tuple[Tensor, Tensor]:
    """Black, and the step to the next of 255 levels, as `Levels.claimed` finds them."""

    def holding(kind: str, highest: Tensor) -> list[tuple[Tensor, PixelRange]]:
        found = []
        for claim in (*trained.claims(kind), *pixel_range.usual_claims(kind != "float")):
            is_within = highest <= claim.highest
            if claim.highest_mean > -math.inf:
                is_within = is_within | (ops.mean(images) <= claim.highest_mean)
            found.append(((highest > claim.lowest) & is_within, claim.pixel_range))
        return found

    highest = ops.highest(images)
    choices = []
    if pixel_type == "float":
        # A graph takes bytes as floats, so their values alone show what they are.
        fraction = ops.highest(abs(images - ops.as_bytes(images)))
        choices.append(((fraction <= 0) & (highest > UNIT), BYTES))
        if whole_type := _type_of_whole_floats(trained):
            are_whole = (ops.highest(images - ops.floor(images)) <= 0) & (highest > BYTE)
            choices += [(are_whole & holds, own) for holds, own in holding(whole_type, highest)]
        may_be_unit = (highest > UNIT) & (highest <= pixel_range.MOST_NOISY_UNIT)
        is_unit = may_be_unit & (ops.mean(images) <= pixel_range.MOST_UNIT_MEAN)
        highest = ops.where(is_unit, ops.number(UNIT), highest)
    choices += holding(pixel_type, highest)
    black = ops.number(0)
    step = ops.number(1)
    for holds, found in reversed(choices):
        black = ops.where(holds, ops.number(found.black), black)
        step = ops.where(holds, ops.number(found.span / BYTE), step)
    return black, step


class PhotoInput(NamedTuple):
    target: tuple[int, int]  # the network's height and width
    geometry: Geometry | None
    trained: TrainedRange | None  # if it takes photos of any depth
    rounds_any_depth: bool  # where a photo was bytes once; stored models round bytes alone

    @classmethod
    def of(cls, model: Model) -> PhotoInput:
        height, width, _ = model.network.input_shape
        takes_photos = model.preprocessing.takes_photos
        trained = TrainedRange(model.preprocessing, model.reading) if takes_photos else None
        return cls(
            (height, width),
            model.reading.geometry,
            trained,
            takes_photos and not model.reading.decodes_plainly,
        )

    def admitted(
        self, ops: Operations, images: Tensor, pixel_type: str, has_size: bool = False
    ) -> Tensor:
        """From channels-first images of that type, to those that the preprocessing is made for."""
        levels = images
        if self.trained:
            black, step = _range_of(ops, images, pixel_type, self.trained)
            levels = (images - black) / step
        if self.geometry and not has_size:
            if pixel_type == "uint8":
                are_bytes = ops.highest_of_each(abs(levels - images)) <= 0
            elif self.rounds_any_depth:
                are_bytes = _are_bytes(ops, levels, NEARLY_WHOLE)
            else:
                are_bytes = _are_bytes(ops, images, 0) & _are_bytes(ops, levels, 0)
            levels = ops.where(are_bytes, ops.as_bytes(levels), levels)
            levels = _resized(ops, levels, self.target, self.geometry, are_bytes)
        if not self.trained:
            return levels
        own = self.trained.own
        return levels * (own.span / BYTE) + own.black
