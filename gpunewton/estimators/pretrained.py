"""Pretrained networks: published ones from the hub or a folder, a model of ours, or a module."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.pixel_range import BYTES
from ..data.preprocessing import Preprocessing
from ..data.tasks import Task
from ..data.trained_range import TrainedRange
from ..interop import families, heads, hub, hub_config, resnets, timm_models
from ..interop.pytorch import from_torch
from ..interop.wide_features import widened
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..io.record import Options
from ..nn.lowering import describe_shape
from ..nn.network import Network, image_shape
from ..nn.nodes import Shape
from .imported import Imported

AUTO = "auto"
_AUTOS_NETWORK = "timm/tf_efficientnetv2_s.in21k"
_AUTOS_SHAPE = 288, 288, 3
_WEIGHTS, _CONFIG, _PREPROCESSOR = "model.safetensors", "config.json", "preprocessor_config.json"
_LOCAL = "a local file or folder"


@dataclass(frozen=True, eq=False)
class Pretrained:
    network: Network
    theta: np.ndarray
    preprocessing: Preprocessing
    interpolation: str | None = None  # by which it asks for photos to be resized
    origin: str | None = None  # its name on the hub, with the revision

    def under_new_head(self, shape: Shape, outputs: int, task: Task) -> Network:
        net = heads.with_new_head(self.network.with_fixed_statistics(), shape, outputs, task)
        pairs = zip(net.weighted[:-1], self.network.weighted, strict=False)
        if any(new.weight_shape != old.weight_shape for new, old in pairs):
            own = describe_shape(self.network.input_shape)
            raise ValueError(
                f"the pretrained network takes images of {own}, not {describe_shape(shape)}"
            )
        return net

    def theta_under_new_head(self, net: Network, dtype: np.dtype) -> np.ndarray:
        """The new output layer starts at zero."""
        arrays = self.network.layout.arrays(self.theta)
        for use in net.nodes[-1].uses.values():
            arrays.pop(use.parameter.name, None)
        return net.theta_of(arrays, dtype)

    def preprocessing_for(self, shape: Shape) -> Preprocessing:
        own = self.preprocessing
        home = self.network.input_shape
        if own.takes_photos:
            return own.placed(lambda flat: np.tile(flat[: shape[2]], shape[0] * shape[1]))
        if own.mean is not None and shape != home:
            raise ValueError(
                f"the pretrained model's mean image is {describe_shape(home)}, and so must the "
                "images be"
            )
        return own


def _by_timm(
    why: str, config: dict[str, Any], tensors: dict[str, np.ndarray], shape: Shape
) -> tuple[Network, np.ndarray]:
    return from_torch(timm_models.build(config, tensors, shape[2], why), shape)


def _converter(config: dict[str, Any]) -> families.Convert:
    """Refuses what neither we nor timm can read."""
    try:
        return families.of_config(config).convert
    except ValueError as error:
        if "architecture" not in config:
            raise
        try:
            is_known = timm_models.knows(config["architecture"])
        except timm_models.Unusable as lack:
            raise ValueError(f"{error}; {lack}") from None
        if not is_known:
            raise ValueError(f"{error}; timm has no model of that name") from None
        return partial(_by_timm, str(error))


class _Published(NamedTuple):
    source: str
    read: Callable[[str], dict[str, Any]]  # the content of its file of that name
    origin: str | None = None

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        refusal = f"pretrained={self.source!r} cannot be used"
        try:
            yield
        except KeyError as error:
            raise ValueError(f"{refusal}: it lacks {error}") from None
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(f"{refusal}: {error}") from None

    def _config(self) -> tuple[dict[str, Any], families.Convert]:
        config = self.read(_CONFIG)
        convert = _converter(config)
        if resnets.is_microsofts(config):
            config["preprocessor"] = self.read(_PREPROCESSOR)
        return config, convert

    def input_shape(self) -> Shape:
        with self._named_in_errors():
            return hub_config.inputs(self._config()[0])[0]

    def loaded(self, wanted: Shape | None) -> Pretrained:
        with self._named_in_errors():
            config, convert = self._config()
            shape, preprocessing = hub_config.inputs(config)
            height, width, _ = wanted or shape  # on which its padding may depend
            net, theta = convert(config, self.read(_WEIGHTS), (height, width, shape[2]))
        return Pretrained(net, theta, preprocessing, origin=self.origin)


def _of_model(model: Model) -> Pretrained:
    preprocessing = model.preprocessing
    if preprocessing.takes_photos:
        preprocessing = TrainedRange(preprocessing, model.reading).preprocessing_for(BYTES)
    return Pretrained(model.network, model.theta, preprocessing, origin=model.record.origin)


def is_short_name(source: object) -> bool:
    """Which comes before a folder of that name. `./` reaches the folder."""
    return source == AUTO or source in hub.SHORT_NAMES


def _on_the_hub(source: PathLike) -> _Published:
    text = str(source)
    name = text.partition("@")[0]
    if name == AUTO and text != AUTO:
        raise ValueError(
            f"pretrained={text!r} cannot be used: {AUTO} is made for one revision of its network, "
            f"and takes no other; give {AUTO}, or {text.replace(AUTO, _AUTOS_NETWORK, 1)}"
        )
    repository, others = None, "nor a name of timm's"
    try:
        if isinstance(source, str):
            repository = hub.repository(_AUTOS_NETWORK if source == AUTO else source)
    except timm_models.Unusable as lack:
        others = str(lack)
    if repository:
        repository = hub.at_its_commit(repository, _CONFIG)
        return _Published(text, partial(hub.fetch_file, repository), str(repository))
    short_names = [AUTO, *hub.SHORT_NAMES]
    near = get_close_matches(name.lower(), short_names, cutoff=0.7)
    guess = f" (did you mean {' or '.join(near)}?)" if near else ""
    raise ValueError(
        f"pretrained={text!r}{guess} is no file or folder, no name on the hub like "
        f"'timm/resnet50.a1_in1k', and none of {', '.join(short_names)}; {others}"
    )


def _located(source: PathLike) -> Model | _Published:
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise ValueError(
            f"pretrained must be a name, a folder, a model file or a PyTorch module, not {source!r}"
        )
    if source == _LOCAL:
        raise ValueError(
            f"this model was started from {_LOCAL}, whose path its file does not keep; to fit it "
            "afresh, set pretrained= again"
        )
    path, is_short = Path(source), is_short_name(source)
    if (
        not is_short
        and path.is_file()
        and (model_file.is_model(path) or not path.with_name(_CONFIG).exists())
    ):
        return model_file.read(path)
    if not is_short and path.exists():
        folder = path if path.is_dir() else path.parent

        def read(file: str) -> dict[str, Any]:
            found = path if file == _WEIGHTS and path.is_file() else folder / file
            if not found.is_file():
                raise ValueError(f"it has no {file}; weights are read from safetensors only")
            return hub.read_file(found)

        return _Published(str(source), read)
    return _on_the_hub(source)


def input_shape(source: PathLike) -> Shape:
    """It refuses a wrong name, but leaves a published network's weights unread."""
    found = _located(source)
    own = found.network.input_shape if isinstance(found, Model) else found.input_shape()
    return _AUTOS_SHAPE if source == AUTO else own


def fetch(source: PathLike, shape: Shape | None = None) -> Pretrained:
    found = _located(source)
    if isinstance(found, Model):
        return _of_model(found)
    if source != AUTO:
        return found.loaded(shape)
    plain = found.loaded(shape or _AUTOS_SHAPE)
    network, theta = widened(plain.network, plain.theta)
    return replace(plain, network=network, theta=theta)


def is_module(source: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(source, torch.nn.Module | torch.export.ExportedProgram)


def described(source: object) -> str | None:
    """As a model file keeps it. That is handed on, so it gets no path, nor even a file's name."""
    if source is None:
        return None
    if isinstance(source, Imported):
        return source.name
    if is_module(source):
        return f"a {type(source).__name__} module"
    if not isinstance(source, str):
        return _LOCAL
    if is_short_name(source) or re.fullmatch(r"a \w+ module", source):
        return source
    return source if hub.looks_like_a_name(source) and not Path(source).exists() else _LOCAL


def _of_module(module: object, given: Shape | None, preprocess: object) -> Pretrained:
    (size, mean, deviation), interpolation = hub_config.of_module(module)
    shape = given or image_shape("the input_size of pretrained_cfg", size)
    if preprocess == "none":
        preprocessing = Preprocessing()
    elif preprocess == "scale":
        preprocessing = Preprocessing.for_photos(shape, 0.0, 1.0)
    else:
        preprocessing = hub_config.normalisation(shape, mean, deviation)
    return Pretrained(*from_torch(module, shape), preprocessing, interpolation)


def of(options: Options) -> Pretrained | None:
    if options.pretrained is None:
        return None
    if not isinstance(options.network, str) or options.network != "cnn3":
        raise ValueError("pretrained brings its own network, so give only one of the two")
    given = options.input_shape
    shape = None if given is None else image_shape("input_shape", given)
    if is_module(options.pretrained):
        return _of_module(options.pretrained, shape, options.preprocess)
    found = fetch(options.pretrained, shape)
    return replace(found, preprocessing=Preprocessing()) if options.preprocess == "none" else found
