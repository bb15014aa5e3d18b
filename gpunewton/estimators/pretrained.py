"""Pretrained networks: ResNets of timm and Microsoft, from the hub or a folder, or a model of ours.

Only safetensors and JSON are read, and PyTorch is not needed.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.preprocessing import Preprocessing
from ..interop import resnets
from ..io import model_file
from ..io.atomic import PathLike
from ..nn.layers import Dense
from ..nn.lowering import describe_shape
from ..nn.network import Network
from ..nn.nodes import Shape
from .options import Options

SHORT_NAMES = {f"resnet{depth}": f"timm/resnet{depth}.a1_in1k" for depth in (18, 34, 50, 101, 152)}
_WEIGHTS, _CONFIG, _PREPROCESSOR = "model.safetensors", "config.json", "preprocessor_config.json"


@dataclass(frozen=True, eq=False)
class Pretrained:
    network: Network
    theta: np.ndarray
    preprocessing: Preprocessing

    def under_new_head(self, shape: Shape, outputs: int) -> Network:
        net = Network(shape, [*self.network.layers[:-1], Dense(outputs)])
        if [n.weight_shape for n in net.affines[:-1]] != [
            n.weight_shape for n in self.network.affines[:-1]
        ]:
            own = describe_shape(self.network.input_shape)
            raise ValueError(
                f"the pretrained network takes images of {own}, not {describe_shape(shape)}"
            )
        return net

    def preprocessing_for(self, shape: Shape, from_0_to_1: bool) -> Preprocessing:
        own, home = self.preprocessing, self.network.input_shape
        if own.gain is not None:
            return replace(
                own.placed(lambda flat: np.tile(flat[: shape[2]], shape[0] * shape[1])),
                scale=1.0 if from_0_to_1 else 255.0,
            )
        if own.mean is not None and shape != home:
            raise ValueError(
                f"the pretrained model's mean image is {describe_shape(home)}, and so must the "
                "images be"
            )
        return own


def _download(name: str, file: str) -> Path:
    """What is cached is used as it is, so that no run waits for a network that it does not need."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(name, file)
        return Path(cached if isinstance(cached, str) else hf_hub_download(name, file))
    except Exception as error:  # its errors and those of its HTTP client share no narrower base
        reason = next(filter(None, str(error).splitlines()), type(error).__name__)
        raise OSError(
            f"cannot get {file} of {name} from huggingface.co ({reason}); check the name and the "
            "connection, or give a folder that holds the model"
        ) from None


def _read_json(path: Path) -> dict[str, Any]:
    found = json.loads(path.read_bytes())
    if not isinstance(found, dict):
        raise ValueError(f"its {path.name} is no JSON object")
    return found


def _resnet(source: str, find: Any) -> Pretrained:
    from safetensors import SafetensorError
    from safetensors.numpy import load_file

    try:
        config = _read_json(find(_CONFIG))
        resnets.check_kind(config)  # before the weights are fetched
        if resnets.is_microsofts(config):
            config["preprocessor"] = _read_json(find(_PREPROCESSOR))
        return Pretrained(*resnets.convert(config, load_file(find(_WEIGHTS))))
    except KeyError as error:
        raise ValueError(f"pretrained={source!r} cannot be used: it lacks {error}") from None
    except (ValueError, TypeError, IndexError, SafetensorError) as error:
        raise ValueError(f"pretrained={source!r} cannot be used: {error}") from None


def fetch(source: PathLike) -> Pretrained:
    """A short name comes before a folder of that name, which `./` reaches."""
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise ValueError(f"pretrained must be a name, a folder or a model file, not {source!r}")
    path, is_short = Path(source), source in SHORT_NAMES
    if (
        not is_short
        and path.is_file()
        and (model_file.is_model(path) or not path.with_name(_CONFIG).exists())
    ):
        model = model_file.read(path)
        return Pretrained(model.network, model.theta, model.preprocessing)
    if not is_short and path.exists():
        folder = path if path.is_dir() else path.parent

        def find(file: str) -> Path:
            found = path if file == _WEIGHTS and path.is_file() else folder / file
            if not found.is_file():
                raise ValueError(f"it has no {file}; weights are read from safetensors only")
            return found

        return _resnet(str(source), find)
    name = SHORT_NAMES.get(str(source), str(source))
    if not isinstance(source, str) or not re.fullmatch(
        r"\w[\w.-]*/\w[\w.-]*(?<!\.safetensors)", name
    ):
        raise ValueError(
            f"pretrained={str(source)!r} is no file or folder, no name on the hub like "
            f"'timm/resnet50.a1_in1k', and none of {', '.join(SHORT_NAMES)}"
        )
    return _resnet(source, lambda file: _download(name, file))


def of(options: Options) -> Pretrained | None:
    if options.pretrained is None:
        return None
    if not isinstance(options.network, str) or options.network != "cnn3":
        raise ValueError("pretrained brings its own network, so give only one of the two")
    return fetch(options.pretrained)
