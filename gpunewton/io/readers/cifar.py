"""CIFAR-10 and CIFAR-100 batches, binary and pickled. CIFAR-100 gives its 100 fine labels."""

from __future__ import annotations

import io
import pickle
import pickletools
import re
from typing import Any

import numpy as np

from .base import Dataset
from .files import File, Refusal, parsing

_PIXELS = 3 * 32 * 32
_LABEL_LIMITS = ([10], [20, 100])  # of the bytes that start a record, in each data set


def _images(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)


def read_binary(file: File) -> Dataset | None:
    """None unless it is whole records with valid labels, as the format has no other mark."""
    if not file.head or file.head[0] >= 20:
        return None
    content = np.frombuffer(file.read(), np.uint8)
    for limits in _LABEL_LIMITS:
        if len(content) % (len(limits) + _PIXELS) == 0:
            labels, rows = np.hsplit(content.reshape(-1, len(limits) + _PIXELS), [len(limits)])
            if (labels < limits).all():
                return Dataset(_images(rows), labels[:, -1])
    return None


class _Rebuilt:
    """Takes the place of NumPy's own constructors, which trust the state that they are given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("_codecs", "encode"):  # how protocol 2 spells bytes
            return lambda text, _: str.encode(text, "latin-1")
        from_numpy = re.fullmatch(r"numpy(\._?core\.(multiarray|numeric))?", module)
        if from_numpy and name in ("ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar"):
            return _Rebuilt
        raise Refusal(
            f"it is a pickle that asks for {module}.{name}; only arrays and containers are allowed"
        )


def _text(value: Any) -> Any:
    return value.decode("latin-1") if isinstance(value, bytes) else value


def _numbers(content: Any, dtype: _Rebuilt) -> np.ndarray:
    code = _text(dtype.state[1]) + _text(dtype.arguments[0])
    if not re.fullmatch(r"[<>|=][iuf][1248]", code):
        raise ValueError(f"an array has dtype {code}")
    return np.frombuffer(content, code)


def _array(value: Any) -> np.ndarray:
    if isinstance(value, list):
        return np.array(
            [int(_array(item)[0] if isinstance(item, _Rebuilt) else item) for item in value]
        )
    if value.state is not None:
        _, shape, dtype, fortran, content = value.state
        return _numbers(content, dtype).reshape(shape, order="F" if fortran else "C")
    if len(value.arguments) == 2:
        return _numbers(*reversed(value.arguments))
    content, dtype, shape, order = value.arguments
    return _numbers(content, dtype).reshape(shape, order=order)


def _unpickle(content: bytes) -> Any:
    # This walk checks each claimed length against the file, where the unpickler would allocate it.
    for operation, argument, _ in pickletools.genops(content):
        if operation.name in ("PUT", "LONG_BINPUT", "FRAME") and (argument or 0) > len(content):
            raise ValueError(f"it claims a size of {argument}")
    return _Unpickler(io.BytesIO(content), encoding="bytes").load()


def read_pickle(file: File) -> Dataset:
    content = bytes(file.read())
    with parsing("pickle"):
        batch = _unpickle(content)
    fields = {_text(key): value for key, value in batch.items()} if isinstance(batch, dict) else {}
    if "data" not in fields:
        raise ValueError("it is a pickle but no CIFAR batch, so in no format that gpunewton reads")
    with parsing("CIFAR batch"):
        rows, labels = _array(fields["data"]), fields.get("fine_labels", fields.get("labels"))
        labels = None if labels is None else _array(labels)
    if rows.shape[1:] != (_PIXELS,):
        raise ValueError(f"its data has shape {rows.shape}, but CIFAR's rows have {_PIXELS} values")
    return Dataset(_images(rows), labels)
