"""Models and checkpoints as safetensors files. docs/formats.md describes the format."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..data.preprocessing import KINDS, Preprocessing
from ..data.reading import Reading
from ..nn.layout import Place
from ..nn.losses import LOSSES
from ..nn.names import Use
from ..nn.network import Network
from ..solvers.base import Iteration
from ..support import checks
from ..support.arrays import float_type, spans
from . import migrations
from .atomic import PathLike, write_atomically
from .model import TASKS, Model, Posterior, Run
from .network_file import build_network, describe_network

FORMAT, VERSION = "gpunewton", 4
_MODULE = "module."
_STATE = "state."
_POSTERIOR = "posterior."
_READ_BYTES = 2**22  # of a tensor, at a time


class Unstorable(ValueError):
    """A model has labels or layers that a file cannot describe."""


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise Unstorable(
        f"{value!r} cannot be stored in a model file; use numbers or strings as labels"
    )


def to_json(value: object) -> str:
    return json.dumps(value, default=_plain, sort_keys=True)


def describe_classes(classes: np.ndarray) -> dict[str, Any]:
    kind = classes.dtype.kind
    values = classes.astype(np.int64).tolist() if kind in "mM" else classes.tolist()
    if kind == "S":
        values = [value.decode("latin-1") for value in values]
    for value in values:
        if not isinstance(value, str | int | float):
            _plain(value)
    # Without a width for text, which a damaged file could make enormous.
    return {
        "dtype": kind if kind in "SUO" else "O" if kind == "T" else classes.dtype.str,
        "values": values,
    }


def _build_classes(description: dict[str, Any]) -> np.ndarray:
    dtype, values = np.dtype(description["dtype"]), description["values"]
    if dtype.itemsize > 16:
        raise ValueError(f"its labels have dtype {dtype}")
    return np.array([v.encode("latin-1") for v in values] if dtype.kind == "S" else values, dtype)


def _checksum(description: str, names: Iterable[str], tensor: Callable[[str], np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(names):
        digest.update(name.encode())
        digest.update(tensor(name).data)
    return digest.hexdigest()


def _tensor_names(net: Network) -> dict[str, Place]:
    """A module's names have a prefix, as they may be any."""
    own = {use.parameter.name for n in net.weighted if not n.names for use in n.uses.values()}
    places = net.layout.places.items()
    return {name if name in own else _MODULE + name: place for name, place in places}


def _stored_shape(place: Place) -> tuple[int, ...]:
    """In θ's order."""
    is_reordered = place.order != Use(place.order.parameter)
    return place.order.shape if is_reordered else place.parameter.shape or (1,)


def _parameters(net: Network, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Views of θ."""
    places = _tensor_names(net).items()
    return {name: place.part_of(theta).reshape(_stored_shape(place)) for name, place in places}


def _check_layers(net: Network) -> None:
    try:
        build_network(describe_network(net))
    except (ValueError, TypeError) as error:
        raise Unstorable(f"the network cannot be stored in a model file: {error}") from None


def to_bytes(model: Model) -> bytes:
    from safetensors.numpy import save

    net, run, preprocessing = model.network, model.run, model.preprocessing
    _check_layers(net)
    tensors = {_STATE + name: array for name, array in (run.arrays if run else {}).items()}
    tensors |= _parameters(net, model.theta)
    if model.posterior:
        tensors |= {_POSTERIOR + name: array for name, array in model.posterior.arrays.items()}
    for name, values in ("mean", preprocessing.mean), ("gain", preprocessing.gain):
        if values is not None:
            pixels = values.reshape(net.input_shape)
            by_channel = preprocessing.gain is not None and (pixels == pixels[0, 0]).all()
            tensors[f"preprocess.{name}"] = pixels[0, 0] if by_channel else pixels
    if model.target_units is not None:
        tensors["target_units"] = model.target_units
    tensors = {name: np.ascontiguousarray(array) for name, array in tensors.items()}
    description = to_json(
        {
            "network": describe_network(net),
            "task": model.task,
            "classes": describe_classes(model.classes),
            "preprocess": {
                name: getattr(preprocessing, name)
                for name in ("kind", "scale", "takes_photos", "pixel_type")
            },
            "loss": model.loss,
            "history": [asdict(record) for record in model.history],
            "status": model.status,
            "reading": asdict(model.reading),
            "settings": model.settings,
            "posterior": model.posterior and model.posterior.numbers,
            "run": run
            and {name: value for name, value in run._asdict().items() if name != "arrays"},
        }
    )
    metadata = {"format": FORMAT, "format_version": str(VERSION), "description": description}
    metadata["sha256"] = _checksum(description, tensors, tensors.__getitem__)
    return save(tensors, metadata)


def write(path: PathLike, model: Model) -> None:
    write_atomically(path, to_bytes(model))


def _read_tensors(
    file: Any, metadata: dict[str, str], net: Network
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """θ and the other tensors. Weights go straight to their place, so that none is held twice."""
    names, others = file.keys(), {}
    expected = _tensor_names(net)
    for name, own in expected.items():  # before memory is taken for what the description claims
        shape = _stored_shape(own)
        if name not in names or tuple(file.get_slice(name).get_shape()) != shape:
            raise ValueError(f"it lacks a {name} of shape {shape}")
    smallest = min(expected, key=lambda name: expected[name].parameter.size)
    theta = np.empty(net.size, float_type(file.get_tensor(smallest).dtype))
    places = _parameters(net, theta)

    def tensor(name: str) -> np.ndarray:
        if name not in places:
            others[name] = file.get_tensor(name)
            return others[name]
        place = places[name]
        for span in spans(len(place), max(1, _READ_BYTES // place[:1].nbytes)):
            place[span] = file.get_slice(name)[span]
            if not np.isfinite(place[span]).all():
                raise ValueError("it has weights that are not finite")
        return place

    if _checksum(metadata["description"], names, tensor) != metadata["sha256"]:
        raise ValueError("its checksum does not match")
    return theta, others


def _build(
    description: dict[str, Any],
    version: int,
    net: Network,
    theta: np.ndarray,
    tensors: dict[str, np.ndarray],
) -> Model:
    classes = _build_classes(description["classes"])
    if classes.shape != (net.classes,):
        raise ValueError(f"it has {classes.size} labels for {net.classes} outputs")
    preprocess = description["preprocess"]
    kind = checks.one_of("preprocess", preprocess["kind"], KINDS)
    mean, gain = (
        np.broadcast_to(tensors[name], net.input_shape).flatten() if name in tensors else None
        for name in ("preprocess.mean", "preprocess.gain")
    )
    units = tensors["target_units"].reshape(2, net.classes) if "target_units" in tensors else None
    if any(part is not None and not np.isfinite(part).all() for part in (mean, gain, units)):
        raise ValueError("it has weights that are not finite")
    scale = checks.number("scale", preprocess["scale"], "(0, inf)")
    arrays = {
        migrations.migrated_array_name(name.removeprefix(_STATE), version): array
        for name, array in tensors.items()
        if name.startswith(_STATE)
    }
    posterior = None
    if numbers := description.get("posterior"):
        names = [name for name in tensors if name.startswith(_POSTERIOR)]
        own = {name.removeprefix(_POSTERIOR): tensors[name] for name in names}
        posterior = Posterior(dict(numbers), own)
    return Model(
        net,
        theta,
        classes,
        Preprocessing(
            kind, mean, scale, gain, preprocess["takes_photos"], preprocess["pixel_type"]
        ),
        checks.one_of("loss", description["loss"], LOSSES),
        [Iteration(**record) for record in description["history"]],
        description["status"],
        Reading(**description["reading"]),
        dict(description["settings"]),
        description["run"] and Run(**description["run"], arrays=arrays),
        checks.one_of("task", description["task"], TASKS),
        units,
        posterior,
    )


def is_model(path: Path) -> bool:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("format") == FORMAT
    except (SafetensorError, OSError):
        return False


def _read_opened(name: PathLike, file: Any) -> Model:
    from safetensors import SafetensorError

    metadata = file.metadata() or {}
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{name} is a safetensors file, but not a gpunewton model")
    version = metadata.get("format_version", "")
    if version not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"{name} has format version {version}, "
            f"and this gpunewton reads up to version {VERSION}; upgrade gpunewton"
        )
    try:
        description = json.loads(metadata["description"])
        migrations.migrate(description, int(version), file.keys())
        net = build_network(description["network"])
        return _build(description, int(version), net, *_read_tensors(file, metadata, net))
    except KeyError as error:
        raise ValueError(f"{name} is corrupt: it lacks {error}") from None
    except (
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        SafetensorError,
    ) as error:
        raise ValueError(f"{name} is corrupt: {error}") from None


def read(path: PathLike) -> Model:
    from safetensors import SafetensorError, safe_open

    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    try:
        opened = safe_open(path, "numpy")
    except SafetensorError as error:
        raise ValueError(
            f"{path} is not a model file, or is truncated or corrupt: {error}"
        ) from None
    with opened as file:
        return _read_opened(path, file)


class _Slice(np.ndarray):
    def get_shape(self) -> tuple[int, ...]:
        return self.shape


class _InMemory:
    """As much as we use of what `safe_open` gives, which opens only files."""

    def __init__(self, content: bytes) -> None:
        from safetensors.numpy import load

        self._tensors = load(content)
        header_bytes = int.from_bytes(content[:8], "little")
        self._header = json.loads(content[8 : 8 + header_bytes])

    def metadata(self) -> Any:
        return self._header.get("__metadata__")

    def keys(self) -> list[str]:
        return list(self._tensors)

    def get_tensor(self, name: str) -> np.ndarray:
        return self._tensors[name]

    def get_slice(self, name: str) -> _Slice:
        return self._tensors[name].view(_Slice)


def from_bytes(name: str, content: bytes) -> Model:
    """`name` stands for the content in errors."""
    from safetensors import SafetensorError

    try:
        file = _InMemory(content)
    except SafetensorError as error:
        raise ValueError(f"{name} is truncated or corrupt: {error}") from None
    return _read_opened(name, file)
