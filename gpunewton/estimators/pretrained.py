"""Pretrained networks: published ones from the hub or a folder, a model of ours, or a module.

Only safetensors and JSON are read. The plain ResNets of timm and Microsoft need no PyTorch.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.pixel_range import BYTES
from ..data.preprocessing import Preprocessing
from ..data.tasks import Task
from ..data.trained_range import TrainedRange
from ..interop import heads, hub_config, resnets, timm_models
from ..interop.pytorch import from_torch
from ..io import model_file
from ..io.atomic import PathLike
from ..io.model import Model
from ..io.record import Options
from ..nn.lowering import describe_shape
from ..nn.network import Network, image_shape
from ..nn.nodes import Shape

SHORT_NAMES = {f"resnet{depth}": f"timm/resnet{depth}.a1_in1k" for depth in (18, 34, 50, 101, 152)}
_WEIGHTS, _CONFIG, _PREPROCESSOR = "model.safetensors", "config.json", "preprocessor_config.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*(?<!\.safetensors)")
_LOCAL = "a local file or folder"


@dataclass(frozen=True, eq=False)
class Pretrained:
    network: Network
    theta: np.ndarray
    preprocessing: Preprocessing
    interpolation: str | None = None  # by which it asks for photos to be resized

    def under_new_head(self, shape: Shape, outputs: int, task: Task) -> Network:
        net = heads.with_new_head(self.network, shape, outputs, task)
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


def _download(name: str, file: str, again: bool = False) -> Path:
    """What is cached is used as it is, so that no run waits for a network that it does not need."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    try:
        cached = None if again else try_to_load_from_cache(name, file)
        if isinstance(cached, str):
            return Path(cached)
        return Path(hf_hub_download(name, file, force_download=again))
    except Exception as error:  # its errors and those of its HTTP client share no narrower base
        reason = next(filter(None, str(error).splitlines()), type(error).__name__)
        raise OSError(
            f"cannot get {file} of {name} from huggingface.co ({reason}); check the name and the "
            "connection, or give a folder that holds the model"
        ) from None


def _read_json(path: Path) -> dict[str, Any]:
    found = json.loads(path.read_bytes())
    if not isinstance(found, dict):
        raise ValueError("it is no JSON object")
    return found


def _read_tensors(path: Path) -> dict[str, np.ndarray]:
    from safetensors import SafetensorError, deserialize

    try:
        stored = deserialize(path.read_bytes())  # type: ignore[no-untyped-call]
    except SafetensorError as error:
        raise ValueError(str(error)) from None
    return {
        name: _array(each["data"], each["dtype"]).reshape(each["shape"]) for name, each in stored
    }


def _array(data: bytes, kind: str) -> np.ndarray:
    if kind == "BF16":  # which NumPy lacks; it is the upper half of a float32
        return (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32)
    if not (found := re.fullmatch(r"([FIU])(\d+)|BOOL", kind)):
        raise TypeError(f"it has tensors of {kind}; save it in float32, float16 or bfloat16")
    return np.frombuffer(data, f"<{found[1].lower()}{int(found[2]) // 8}" if found[1] else bool)


def _read(path: Path) -> dict[str, Any]:
    try:
        return _read_json(path) if path.suffix == ".json" else _read_tensors(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error})") from None


def _from_hub(name: str, file: str) -> dict[str, Any]:
    """A damaged file in the cache is fetched again."""
    try:
        return _read(_download(name, file))
    except ValueError as damage:
        try:
            return _read(_download(name, file, again=True))
        except OSError as error:
            raise OSError(
                f"{damage}; remove it, since it cannot be replaced now: {error}"
            ) from None


def _why_timm_is_needed(config: dict[str, Any]) -> str | None:
    """Refuses what neither we nor timm can read."""
    try:
        resnets.check_kind(config)
    except ValueError as error:
        if "architecture" not in config:
            raise
        if not timm_models.is_installed():
            raise ValueError(f"{error}; {timm_models.NEEDS}") from None
        if not timm_models.knows(config["architecture"]):
            raise ValueError(f"{error}; timm has no model of that name") from None
        return str(error)
    return None


def _published(
    source: str, read: Callable[[str], dict[str, Any]], wanted: Shape | None
) -> Pretrained:
    """`read` gives the content of the model's file of that name."""
    try:
        config = read(_CONFIG)
        reason = _why_timm_is_needed(config)  # before the weights are fetched
        if resnets.is_microsofts(config):
            config["preprocessor"] = read(_PREPROCESSOR)
        shape, preprocessing = hub_config.inputs(config)
        if reason is None:
            net, theta = resnets.convert(config, read(_WEIGHTS), shape)
        else:
            sides = (wanted or shape)[:2]  # on which its padding may depend
            module = timm_models.build(config, read(_WEIGHTS), shape[2], reason)
            net, theta = from_torch(module, (*sides, shape[2]))
        return Pretrained(net, theta, preprocessing)
    except KeyError as error:
        raise ValueError(f"pretrained={source!r} cannot be used: it lacks {error}") from None
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"pretrained={source!r} cannot be used: {error}") from None


def _of_model(model: Model) -> Pretrained:
    preprocessing = model.preprocessing
    if preprocessing.takes_photos:
        preprocessing = TrainedRange(preprocessing, model.reading).preprocessing_for(BYTES)
    return Pretrained(model.network, model.theta, preprocessing)


def fetch(source: PathLike, shape: Shape | None = None) -> Pretrained:
    """A short name comes before a folder of that name, which `./` reaches."""
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise ValueError(
            f"pretrained must be a name, a folder, a model file or a PyTorch module, not {source!r}"
        )
    if source == _LOCAL:
        raise ValueError(
            f"this model was started from {_LOCAL}, whose path its file does not keep; to fit it "
            "afresh, set pretrained= again"
        )
    path, is_short = Path(source), source in SHORT_NAMES
    if (
        not is_short
        and path.is_file()
        and (model_file.is_model(path) or not path.with_name(_CONFIG).exists())
    ):
        return _of_model(model_file.read(path))
    if not is_short and path.exists():
        folder = path if path.is_dir() else path.parent

        def read(file: str) -> dict[str, Any]:
            found = path if file == _WEIGHTS and path.is_file() else folder / file
            if not found.is_file():
                raise ValueError(f"it has no {file}; weights are read from safetensors only")
            return _read(found)

        return _published(str(source), read, shape)
    return _published(str(source), partial(_from_hub, _hub_name(source)), shape)


def _hub_name(source: PathLike) -> str:
    if isinstance(source, str):
        name = SHORT_NAMES.get(source, source)
        if _HUB_NAME.fullmatch(name):
            return name
        if timm_models.is_installed() and (found := timm_models.hub_name(name)):
            return found
    others = "nor a name of timm's" if timm_models.is_installed() else timm_models.NEEDS
    raise ValueError(
        f"pretrained={str(source)!r} is no file or folder, no name on the hub like "
        f"'timm/resnet50.a1_in1k', and none of {', '.join(SHORT_NAMES)}; {others}"
    )


def is_module(source: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(source, torch.nn.Module | torch.export.ExportedProgram)


def described(source: object) -> str | None:
    """As a model file keeps it. That is handed on, so it gets no path, nor even a file's name."""
    if source is None:
        return None
    if is_module(source):
        return f"a {type(source).__name__} module"
    if not isinstance(source, str):
        return _LOCAL
    if source in SHORT_NAMES or re.fullmatch(r"a \w+ module", source):
        return source
    is_name = _HUB_NAME.fullmatch(source) or re.fullmatch(r"\w[\w.-]*", source)
    return source if is_name and not Path(source).exists() else _LOCAL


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
