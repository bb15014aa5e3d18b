"""Models and checkpoints as safetensors files. docs/formats.md describes the format."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..data.preprocessing import KINDS, Preprocessing
from ..data.reading import Reading
from ..nn.losses import LOSSES
from ..nn.network import Conv, Dense, Network
from ..solvers.base import Iteration
from ..support import checks
from ..support.arrays import float_type
from .atomic import PathLike, write_atomically
from .model import Model, Run, reading_of_version_1

FORMAT, VERSION = "gpunewton", 2
_STATE = "state."


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise ValueError(
        f"{value!r} cannot be stored in a model file; use numbers or strings as labels"
    )


def to_json(value: object) -> str:
    return json.dumps(value, default=_plain, sort_keys=True)


def describe_network(net: Network) -> dict[str, Any]:
    return {
        "input_shape": list(net.input_shape),
        "conv": [asdict(layer) for layer in net.layers if isinstance(layer, Conv)],
        "dense": [layer.units for layer in net.layers if isinstance(layer, Dense)],
    }


def build_network(description: dict[str, Any]) -> Network:
    convs = [Conv(**layer) for layer in description["conv"]]
    return Network(description["input_shape"], [*convs, *map(Dense, description["dense"])])


def describe_classes(classes: np.ndarray) -> dict[str, Any]:
    kind = classes.dtype.kind
    values = classes.astype(np.int64).tolist() if kind in "mM" else classes.tolist()
    if kind == "S":
        values = [value.decode("latin-1") for value in values]
    if any(not isinstance(value, str | int | float | np.generic) for value in values):
        _plain(values[0])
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


def _checksum(description: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].data)
    return digest.hexdigest()


def write(path: PathLike, model: Model) -> None:
    from safetensors.numpy import save

    net, run = model.network, model.run
    tensors = {_STATE + name: array for name, array in (run.arrays if run else {}).items()}
    for stage, (weights, bias) in zip(net.stages, net.unpack(model.theta), strict=True):
        tensors |= {f"{stage.name}.weight": weights, f"{stage.name}.bias": bias}
    if model.preprocessing.mean is not None:
        tensors["preprocess.mean"] = model.preprocessing.mean.reshape(net.input_shape)
    tensors = {name: np.ascontiguousarray(array) for name, array in tensors.items()}
    description = to_json(
        {
            "network": describe_network(net),
            "classes": describe_classes(model.classes),
            "preprocess": {"kind": model.preprocessing.kind, "scale": model.preprocessing.scale},
            "loss": model.loss,
            "history": [asdict(record) for record in model.history],
            "status": model.status,
            "reading": asdict(model.reading),
            "settings": model.settings,
            "run": run and {"identity": run.identity, "value": run.value, "numbers": run.numbers},
        }
    )
    metadata = {"format": FORMAT, "format_version": str(VERSION), "description": description}
    write_atomically(path, save(tensors, metadata | {"sha256": _checksum(description, tensors)}))


def _build(description: dict[str, Any], tensors: dict[str, np.ndarray]) -> Model:
    net = build_network(description["network"])
    theta = net.pack([(tensors[f"{s.name}.weight"], tensors[f"{s.name}.bias"]) for s in net.stages])
    float_type(theta.dtype)
    classes = _build_classes(description["classes"])
    if classes.shape != (net.classes,):
        raise ValueError(f"it has {classes.size} labels for {net.classes} outputs")
    kind = checks.one_of("preprocess", description["preprocess"]["kind"], KINDS)
    mean = tensors["preprocess.mean"].reshape(net.stages[0].inputs) if kind == "paper" else None
    scale = checks.number("scale", description["preprocess"]["scale"], "(0, inf)")
    if not np.isfinite(theta).all() or (mean is not None and not np.isfinite(mean).all()):
        raise ValueError("it has weights that are not finite")
    arrays = {n.removeprefix(_STATE): a for n, a in tensors.items() if n.startswith(_STATE)}
    return Model(
        net,
        theta,
        classes,
        Preprocessing(kind, mean, scale),
        checks.one_of("loss", description["loss"], LOSSES),
        [Iteration(**record) for record in description["history"]],
        description["status"],
        Reading(**description["reading"]),
        dict(description["settings"]),
        description["run"] and Run(**description["run"], arrays=arrays),
    )


def _migrate(description: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 2:
        description["reading"] = asdict(reading_of_version_1(bool(description.pop("resizes"))))
    return description


def is_model(path: Path) -> bool:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("format") == FORMAT
    except (SafetensorError, OSError):
        return False


def read(path: PathLike) -> Model:
    from safetensors import SafetensorError, safe_open

    try:
        Path(path).open("rb").close()
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path} is a safetensors file, but not a gpunewton model")
            if metadata.get("format_version") not in [str(v + 1) for v in range(VERSION)]:
                raise ValueError(
                    f"{path} has format version {metadata.get('format_version')}, "
                    f"and this gpunewton reads up to version {VERSION}; upgrade gpunewton"
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is not a model file, or is truncated or corrupt: {error}"
        ) from None
    try:
        if _checksum(metadata["description"], tensors) != metadata["sha256"]:
            raise ValueError("its checksum does not match")
        return _build(
            _migrate(json.loads(metadata["description"]), int(metadata["format_version"])), tensors
        )
    except KeyError as error:
        raise ValueError(f"{path} is corrupt: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is corrupt: {error}") from None
