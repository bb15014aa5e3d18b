"""The families of published networks that load with no PyTorch, and which one a file is of."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..nn.network import Network
from ..nn.nodes import Shape
from . import convnexts, efficientnets, resnets

Convert = Callable[[dict[str, Any], dict[str, np.ndarray], Shape], tuple[Network, np.ndarray]]


class Family(NamedTuple):
    name: str
    kinds: str  # a pattern; timm's others differ in ways that their tensors do not show
    convert: Convert
    activation: str
    shown_by_tensors: tuple[str, ...]  # of timm's arguments


_RESNETS = Family(
    "ResNet",
    r"(wide_|tv_|gluon_|ssl_|swsl_)?resnet\d+[cdst]?(_2|_v1[bcds])?",
    resnets.convert,
    "relu",
    ("layers", "channels", "base_width", "stem_width", "stem_type", "avg_down", "zero_init_last"),
)
_FAMILIES = (
    _RESNETS,
    Family(
        "ConvNeXt",
        r"convnext(v2)?_(atto|femto|pico|nano|tiny|small|base|large|xlarge|huge)",
        convnexts.convert,
        "gelu",
        ("depths", "dims", "kernel_sizes", "conv_mlp"),
    ),
    Family(
        "EfficientNet",
        r"(tf_)?efficientnet(_b\d|v2_(b\d|s|m|l|xl))",
        efficientnets.convert,
        "silu",
        (),
    ),
)
_ALWAYS_ALLOWED = "num_classes", "in_chans", "drop_rate", "drop_path_rate"


def of_kind(kind: object) -> Family | None:
    """By timm's name for an architecture."""
    return next((each for each in _FAMILIES if re.fullmatch(each.kinds, str(kind))), None)


def of_config(config: dict[str, Any]) -> Family:
    """A ValueError says why it is of none."""
    kind = config.get("architecture") or config.get("model_type")
    is_microsofts = resnets.is_microsofts(config) and config.get("hidden_act", "relu") == "relu"
    if not (family := _RESNETS if is_microsofts else of_kind(kind)):
        raise ValueError(f"it is a {kind}, which is no plain ResNet, ConvNeXt or EfficientNet")
    plain = {"global_pool": "avg", "output_stride": 32, "act_layer": family.activation}
    variant = {"global_pool": config.get("global_pool")} | (config.get("model_args") or {})
    for name, value in variant.items():
        is_allowed = name in (*_ALWAYS_ALLOWED, *family.shown_by_tensors)
        if not is_allowed and value not in (None, plain.get(name)):
            raise ValueError(
                f"it is a {kind} with {name}={value!r}, which no plain {family.name} has"
            )
    return family
