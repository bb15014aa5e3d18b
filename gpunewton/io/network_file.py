"""Networks described in a file: simpleNN's .config, or JSON. Both are parsed, never run."""

from __future__ import annotations

import json
import re
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from ..nn.layers import KINDS, Conv, Dense, Layer
from ..nn.names import Names, Parameter, Use
from ..nn.network import Network
from ..support import checks
from .atomic import PathLike
from .text import decode

_MAX_BYTES = 2**20
_ASSIGNMENT = re.compile(r"(?:\w+\.)?(\w+)\s*=\s*(.*)", re.S)
_STATEMENT = re.compile(r"(?:\[[^\[\]]*\]|[^;,\n])+")
_PER_CONV = ("wd_filter", "strides", "wd_pad_added", "wd_subimage_pool")  # in Conv's order
_OF_NAMES = {kind.__name__: kind for kind in (Names, Parameter, Use)}
_NAMES = ("L", "LC", "LF", "ht_input", "wd_input", "ch_input", *_PER_CONV, "full_neurons")


def _described(value: Any) -> Any:
    """A layer or an argument of one, as JSON has it."""
    if isinstance(value, tuple):
        return list(map(_described, value))
    if not isinstance(value, Layer | Names | Parameter | Use):
        return value
    kind = type(value).__name__
    if type(value) is not (KINDS | _OF_NAMES).get(kind):
        raise ValueError(f"its {kind} is none of the library's own layers")
    arguments = {each.name: getattr(value, each.name) for each in fields(value)}  # type: ignore[arg-type]
    given = {name: _described(each) for name, each in arguments.items() if each is not None}
    return {"type": kind, **given}


def describe_network(net: Network) -> dict[str, Any]:
    description = {"input_shape": list(net.input_shape), "layers": _described(net.layers)}
    imported = {"parameters": _described(net.given), "ending": net.ending}
    return description | imported if net.given else description


def _built(description: Any) -> Any:
    if isinstance(description, list):
        return list(map(_built, description))
    if not isinstance(description, dict):
        return description
    arguments = {name: _built(value) for name, value in description.items()}
    kind = arguments.pop("type")
    if kind in _OF_NAMES:
        return _OF_NAMES[kind](**arguments)
    return KINDS[checks.one_of("a layer's type", kind, KINDS)](**arguments)


def build_network(description: dict[str, Any]) -> Network:
    """From a list of layers, or from the shorter form of a chain."""
    if "layers" in description:
        parameters = _built(description.get("parameters", []))
        return Network(
            description["input_shape"],
            _built(description["layers"]),
            parameters,
            description.get("ending"),
        )
    convs = [Conv(**layer) for layer in description.get("conv", [])]
    return Network(description["input_shape"], [*convs, *map(Dense, description["dense"])])


def _assignments(text: str) -> dict[str, list[int]]:
    text = re.sub(
        r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", lambda m: "\n" * m[0].count("\n"), text
    )
    text = re.sub(r"\.\.\..*\n", "\f", re.sub(r"[%#].*", "", text))
    values = {}
    for statement in _STATEMENT.finditer(text):
        if not statement[0].strip():
            continue
        line = 1 + len(re.findall("[\n\f]", text[: statement.start()]))
        parts = _ASSIGNMENT.fullmatch(statement[0].strip())
        if parts is None:
            raise ValueError(
                f"line {line}: expected 'name = value;', not {statement[0].strip()[:60]!r}"
            )
        name, value = parts.groups()
        if not re.fullmatch(r"[0-9]{1,10}|\[[0-9\s,;]*\]", value):
            raise ValueError(
                f"line {line}: {name} must be a whole number or a list like [2,1,1], "
                f"not {value[:60]!r}"
            )
        values[name] = [int(number) for number in re.findall("[0-9]+", value)]
    return values


def parse_config(text: str) -> Network:
    values = _assignments(text)
    if values.get("LC") == [0]:
        values = {name: list[int]() for name in _PER_CONV} | values
    if missing := [name for name in _NAMES if name not in values]:
        raise ValueError(f"it lacks {', '.join(missing)}")

    def take(name: str, count: int, why: str = "") -> list[int]:
        if len(values[name]) != count:
            raise ValueError(f"{name} has {len(values[name])} values, but must have {count}{why}")
        return values[name]

    total, convs, denses, height, width = (take(name, 1)[0] for name in _NAMES[:5])
    if total != convs + denses:
        raise ValueError(f"L = {total}, but LC + LF = {convs + denses}")
    channels, *filters = take("ch_input", convs + 1, ", which is LC + 1")
    columns = [take(name, convs, ", which is LC") for name in _PER_CONV]
    layers = [Conv(*settings) for settings in zip(filters, *columns, strict=True)]
    units = take("full_neurons", denses, ", which is LF")
    return Network((height, width, channels), [*layers, *map(Dense, units)])


class NetworkFile(NamedTuple):
    network: Network
    is_simplenns: bool


def read_network_file(path: PathLike) -> NetworkFile:
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise ValueError("it is over 1 MB, so it is no network description")
        text = decode(content)
        if text.lstrip().startswith("{"):
            return NetworkFile(build_network(json.loads(text)), is_simplenns=False)
        return NetworkFile(parse_config(text), is_simplenns=True)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    except KeyError as error:
        raise ValueError(f"{path}: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
