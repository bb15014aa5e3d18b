"""How a data set was read. A model keeps this, to read new data in the same way."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..nn.network import image_shape
from ..nn.nodes import Shape
from ..support import checks
from .pixel_range import PixelRange

CHANNEL_ORDERS, ENDS, RESIZES = ("hwc", "chw"), ("first", "last"), ("stretch", "crop")
INTERPOLATIONS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")  # Pillow's order


class Geometry(NamedTuple):
    """How images of another size are brought to the network's. Only stored models have a share."""

    resize: str = "stretch"
    crop_share: float | None = None  # of each side that is kept after resizing; None for all
    interpolation: str | None = None

    @property
    def method(self) -> str:
        return self.interpolation or "bilinear"


@dataclass(frozen=True)
class Reading:
    """None leaves a choice to the file."""

    resize: str | None = None  # of image files, to the network's size
    pool: int | None = None
    stored_shape: Shape | None = None  # before pooling
    channel_order: str | None = None
    image_axis: str | None = None
    label_column: str | None = None  # an end, or a name
    index_base: int | None = None  # of LIBSVM text
    index_base_is_assumed: bool = False
    turn_emnist: bool | None = None
    crop_share: float | None = None
    interpolation: str | None = None
    float_white: float | None = None  # of all image files that hold floats, whatever their values
    known_ranges: tuple[PixelRange, ...] = ()  # of the training photos that were not bytes
    black: float = 0.0  # of the array that the model was trained on
    # As format versions 1 to 3 did: 16 bits are white at 65,535, other integers stay, the ground
    # is always white, and Pillow's shortcuts are taken, though arrays have no such thing.
    decodes_plainly: bool | None = None

    @property
    def geometry(self) -> Geometry | None:
        return Geometry(self.resize, self.crop_share, self.interpolation) if self.resize else None

    def with_geometry(self, geometry: Geometry | None) -> Reading:
        chosen = geometry._asdict() if geometry else dict.fromkeys(Geometry._fields)
        return replace(self, **chosen)

    def knowing(self, ranges: Iterable[PixelRange]) -> Reading:
        known = dict.fromkeys([*self.known_ranges, *ranges])
        return replace(self, known_ranges=tuple(sorted(known, key=lambda each: each.white)))

    def with_photos_as_in(self, other: Reading) -> Reading:
        """With its way to decode, scale and resize them."""
        names = "float_white", "known_ranges", "black", "decodes_plainly"
        taken = replace(self, **{name: getattr(other, name) for name in names})
        return taken.with_geometry(other.geometry)

    def __post_init__(self) -> None:
        for name, options in (
            ("resize", RESIZES),
            ("channel_order", CHANNEL_ORDERS),
            ("image_axis", ENDS),
            ("interpolation", INTERPOLATIONS),
        ):
            if getattr(self, name) is not None:
                checks.one_of(name, getattr(self, name), options)
        for name, bounds in ("pool", (1,)), ("index_base", (0, 1)):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), *bounds)
        for name, interval in ("crop_share", "[0.1, 1]"), ("float_white", "(0, inf)"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), interval)
        if not isinstance(self.label_column, str | None):
            raise ValueError(
                "label_column must be 'first', 'last' or a column's name, not "
                f"{self.label_column!r}"
            )
        known = tuple(PixelRange(*map(float, each)) for each in self.known_ranges)
        if not math.isfinite(self.black) or not all(0 < each.span < math.inf for each in known):
            raise ValueError(f"the ranges of pixels must be finite, and not empty: {known}")
        object.__setattr__(self, "known_ranges", known)
        if self.stored_shape is not None:
            object.__setattr__(self, "stored_shape", image_shape("stored_shape", self.stored_shape))
