"""Models and checkpoints as safetensors files. docs/formats.md describes the format."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..data.preprocessing import KINDS, Preprocessing
from ..data.reading import Reading
from ..data.tasks import Task
from ..nn.layout import Place
from ..nn.losses import LOSSES
from ..nn.names import Use
from ..nn.network import Network
from ..solvers.base import Iteration
from ..support import checks
from ..support.arrays import float_type, spans
from . import migrations
from .atomic import PathLike, write_atomically
from .model import Model, Posterior, Run
from .network_file import build_network, describe_network
from .record import Digests, build_record, describe_record
from .reference import Reference

FORMAT = "gpunewton"
VERSION = 4
_MODULE = "module."
_STATE = "state."
_POSTERIOR = "posterior."
_REFERENCE = "reference."
_OF_PREPROCESSING = "kind", "scale", "takes_photos", "pixel_type"  # beside its arrays
_SIGNS_OF_DAMAGE = ValueError, TypeError, AttributeError, OverflowError, RecursionError
_READ_BYTES = 2**22  # of a tensor, at a time

Shapes = Mapping[str, tuple[int, ...]]  # of a file's tensors
Reader = Callable[[str, slice | None], np.ndarray]  # gives some rows of a tensor, or all of it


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
    dtype = {"S": "S", "U": "U", "O": "O", "T": "O"}.get(kind, classes.dtype.str)
    return {"dtype": dtype, "values": values}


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


def describe(model: Model) -> str:
    """All but its arrays, as JSON. It refuses a model that could not be read back."""
    try:
        network = describe_network(model.network)
        build_network(network)
    except (ValueError, TypeError) as error:
        raise Unstorable(f"the network cannot be stored in a model file: {error}") from None
    run = None
    if model.run:
        run = model.run._asdict() | {"digests": model.run.digests._asdict()}
        del run["arrays"]
    return to_json(
        {
            "network": network,
            "task": model.task,
            "has_flat_targets": model.has_flat_targets,
            "classes": describe_classes(model.classes),
            "preprocess": {name: getattr(model.preprocessing, name) for name in _OF_PREPROCESSING},
            "loss": model.loss,
            "history": [asdict(each) for each in model.history],
            "status": model.status,
            "reading": asdict(model.reading),
            "record": describe_record(model.record),
            "posterior": model.posterior and model.posterior.numbers,
            "reference": model.reference and {"layers": model.reference.layers},
            "run": run,
        }
    )


def to_bytes(model: Model) -> bytes:
    from safetensors.numpy import save

    description = describe(model)
    preprocessing = model.preprocessing
    tensors = _parameters(model.network, model.theta)
    parts = {_STATE: model.run, _POSTERIOR: model.posterior, _REFERENCE: model.reference}
    for prefix, part in parts.items():
        if part:
            tensors |= {prefix + name: array for name, array in part.arrays.items()}
    for name, values in ("mean", preprocessing.mean), ("gain", preprocessing.gain):
        if values is not None:
            pixels = values.reshape(model.network.input_shape)
            by_channel = preprocessing.gain is not None and (pixels == pixels[0, 0]).all()
            tensors[f"preprocess.{name}"] = pixels[0, 0] if by_channel else pixels
    if model.target_units is not None:
        tensors["target_units"] = model.target_units
    tensors = {name: np.ascontiguousarray(array) for name, array in tensors.items()}
    metadata = {"format": FORMAT, "format_version": str(VERSION), "description": description}
    metadata["sha256"] = _checksum(description, tensors)
    return save(tensors, metadata)


def write(path: PathLike, model: Model) -> None:
    write_atomically(path, to_bytes(model))


def _read_tensors(
    metadata: Mapping[str, str], shapes: Shapes, read: Reader, net: Network
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """θ and the other tensors. Weights go straight to their place, so that none is held twice."""
    expected = _tensor_names(net)
    for name, own in expected.items():  # before memory is taken for what the description claims
        if shapes.get(name) != _stored_shape(own):
            raise ValueError(f"it lacks a {name} of shape {_stored_shape(own)}")
    smallest = min(expected, key=lambda name: expected[name].parameter.size)
    theta = np.empty(net.size, float_type(read(smallest, None).dtype))
    places = _parameters(net, theta)
    for name, place in places.items():
        for span in spans(len(place), max(1, _READ_BYTES // place[:1].nbytes)):
            place[span] = read(name, span)
            _check_finite(place[span])
    others = {name: read(name, None) for name in shapes if name not in places}
    if _checksum(metadata["description"], places | others) != metadata["sha256"]:
        raise ValueError("its checksum does not match")
    return theta, others


def _check_finite(weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(weights).all():
        raise ValueError("it has weights that are not finite")
    return weights


def _under(prefix: str, tensors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    names = (name for name in tensors if name.startswith(prefix))
    return {name.removeprefix(prefix): tensors[name] for name in names}


def _build(metadata: Mapping[str, str], version: int, shapes: Shapes, read: Reader) -> Model:
    description = json.loads(metadata["description"])
    migrations.migrate(description, version, shapes)
    net = build_network(description["network"])
    theta, tensors = _read_tensors(metadata, shapes, read, net)
    task = Task(description["task"])
    classes = _build_classes(description["classes"])
    if classes.shape != (max(2, net.classes) if task == Task.CLASSIFY else net.classes,):
        raise ValueError(f"it has {classes.size} labels for {net.classes} outputs")
    preprocess = {name: description["preprocess"][name] for name in _OF_PREPROCESSING}
    checks.one_of("preprocess", preprocess["kind"], KINDS)
    checks.number("scale", preprocess["scale"], "(0, inf)")
    for name, values in _under("preprocess.", tensors).items():
        preprocess[name] = np.broadcast_to(_check_finite(values), net.input_shape).flatten()
    units = None
    if task == Task.REGRESS:
        units = _check_finite(tensors["target_units"]).reshape(2, net.classes)
    if run := description["run"]:
        state = _under(_STATE, tensors).items()
        arrays = {migrations.migrated_array_name(name, version): own for name, own in state}
        run = Run(**run | {"digests": Digests(**run["digests"])}, arrays=arrays)
    numbers = description.get("posterior")
    if reference := description.get("reference"):
        layers = checks.integer("its reference's layers", reference["layers"], 0, len(net.layers))
        reference = Reference.of_arrays(layers, _under(_REFERENCE, tensors))
    return Model(
        net,
        theta,
        classes,
        Preprocessing(**preprocess),
        checks.one_of("loss", description["loss"], LOSSES),
        [Iteration(**each) for each in description["history"]],
        description["status"],
        Reading(**description["reading"]),
        build_record(description["record"]),
        run,
        task,
        units,
        description["has_flat_targets"],
        Posterior(dict(numbers), _under(_POSTERIOR, tensors)) if numbers else None,
        reference,
    )


def is_model(path: Path) -> bool:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("format") == FORMAT
    except (SafetensorError, OSError):
        return False


def _model_in(name: PathLike, metadata: Mapping[str, str], shapes: Shapes, read: Reader) -> Model:
    from safetensors import SafetensorError

    if metadata.get("format") != FORMAT:
        raise ValueError(f"{name} is a safetensors file, but not a gpunewton model")
    version = metadata.get("format_version", "")
    if version not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"{name} has format version {version}, "
            f"and this gpunewton reads up to version {VERSION}; upgrade gpunewton"
        )
    try:
        return _build(metadata, int(version), shapes, read)
    except KeyError as error:
        raise ValueError(f"{name} is corrupt: it lacks {error}") from None
    except (*_SIGNS_OF_DAMAGE, SafetensorError) as error:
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

    def read_rows(name: str, rows: slice | None) -> np.ndarray:
        return file.get_tensor(name) if rows is None else file.get_slice(name)[rows]

    with opened as file:
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        return _model_in(path, file.metadata() or {}, shapes, read_rows)


def read_if_model(path: Path) -> Model | None:
    try:
        return read(path) if path.is_file() else None
    except (ValueError, OSError):
        return None


def from_bytes(name: str, content: bytes) -> Model:
    """`name` stands for the content in errors."""
    from safetensors import SafetensorError
    from safetensors.numpy import load

    try:
        tensors = load(content)
    except SafetensorError as error:
        raise ValueError(f"{name} is truncated or corrupt: {error}") from None
    header_bytes = int.from_bytes(content[:8], "little")
    metadata = json.loads(content[8 : 8 + header_bytes]).get("__metadata__", {})
    shapes = {key: tensor.shape for key, tensor in tensors.items()}
    return _model_in(name, metadata, shapes, lambda key, rows: tensors[key][rows or slice(None)])
