"""The first module of an exported estimator: from raw images to the network's input."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from ..data.images import refuse_one_image
from ..data.preprocessing import pixel_type_of
from ..data.views import View
from ..io.model import Model
from ..nn.lowering import describe_shape
from .photo_input import PhotoInput
from .torch_views import StackViews


class TorchOperations:
    """As `photo_input.Operations` describes them, in the type and on the device of `like`."""

    floor = staticmethod(torch.floor)
    highest = staticmethod(torch.max)
    mean = staticmethod(torch.mean)
    round_to_even = staticmethod(torch.round)
    sin = staticmethod(torch.sin)

    def __init__(self, like: Tensor) -> None:
        self._like = like

    def count(self, end: int) -> Tensor:
        return torch.arange(end, dtype=self._like.dtype, device=self._like.device)

    def number(self, value: float) -> Tensor:
        return self._like.new_full((), value)

    def side(self, images: Tensor, axis: int) -> Tensor:
        return self.number(images.shape[axis])

    def places(self, images: Tensor, axis: int) -> Tensor:
        return self.count(images.shape[axis])

    def as_column(self, values: Tensor) -> Tensor:
        return values[:, None]

    def where(self, condition: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
        return torch.where(condition, then, otherwise)

    def either(
        self, condition: Tensor, then: Callable[[], Tensor], otherwise: Callable[[], Tensor]
    ) -> Tensor:
        if torch.compiler.is_compiling():  # which cannot branch on a tensor
            return torch.where(condition, then(), otherwise())
        return then() if condition else otherwise()

    def as_bytes(self, values: Tensor) -> Tensor:
        """A gradient passes as if nothing were rounded, so that it reaches the photo."""
        fixed = values.detach()
        return (fixed + 0.5).floor().clamp(0, 255) + (values - fixed)

    def highest_of_each(self, images: Tensor) -> Tensor:
        return images.amax((1, 2, 3), keepdim=True)

    def sums(self, matrix: Tensor, axis: int) -> Tensor:
        return matrix.sum(axis, keepdim=True)


def _pixel_type(images: Tensor) -> str:
    name = "float32" if images.is_floating_point() else str(images.dtype).removeprefix("torch.")
    return pixel_type_of(np.zeros(1, name), lambda own: [own])


class Preprocess(nn.Module):
    mean: Tensor
    gain: Tensor

    def __init__(self, model: Model, dtype: torch.dtype, views: list[View]) -> None:
        super().__init__()
        preprocessing = model.preprocessing
        self.shape = model.network.input_shape
        self.photos = PhotoInput.of(model)
        self.views = StackViews(views, self.shape) if len(views) > 1 else None
        self.scale = preprocessing.scale
        self.min_max = preprocessing.kind == "paper"
        mean = 0.0 if preprocessing.mean is None else preprocessing.mean
        gain = 1.0 if preprocessing.gain is None else preprocessing.gain
        self.register_buffer("mean", torch.tensor(mean, dtype=dtype))
        self.register_buffer("gain", torch.tensor(gain, dtype=dtype), persistent=False)

    def _channels_first(self, images: Tensor) -> Tensor:
        """From either layout, from grey images with no axis of channels, or from flat rows."""
        height, width, channels = self.shape
        resizes = self.photos.geometry is not None
        if images.dim() == 2:
            images = images.reshape(len(images), *self.shape)
        elif images.dim() == 3:
            refuse_one_image("images", tuple(images.shape), self.shape)
            images = images[..., None]
        if images.dim() == 4:
            if images.shape[1:] == self.shape:
                return images.permute(0, 3, 1, 2)
            if images.shape[1:] == (channels, height, width):
                return images
            if resizes and images.shape[3] in (1, channels):
                return images.permute(0, 3, 1, 2)
            if resizes and images.shape[1] in (1, channels):
                return images
        wanted = f"{channels} channels" if resizes else describe_shape(self.shape)
        raise ValueError(f"the network takes a batch of images of {wanted}, not {images.shape}")

    def forward(self, images: Tensor) -> Tensor:
        pixel_type = _pixel_type(images)
        images = self._channels_first(images)
        if not images.shape[0]:
            return self.mean.new_empty(0, *self.shape).permute(0, 3, 1, 2)
        has_size = images.shape[2:] == self.shape[:2]
        images = images.to(self.mean.dtype if has_size else torch.float64)
        images = self.photos.admitted(TorchOperations(images), images, pixel_type, has_size)
        if self.views is not None:
            images = self.views(images)
        rows = images.permute(0, 2, 3, 1).expand(-1, *self.shape).flatten(1).to(self.mean.dtype)
        if self.min_max:
            rows = rows - rows.amin(1, keepdim=True)
            spread = rows.amax(1, keepdim=True)
            rows = rows / (spread + (spread == 0))
        rows = (rows / self.scale - self.mean) * self.gain
        return rows.reshape(-1, *self.shape).permute(0, 3, 1, 2)
