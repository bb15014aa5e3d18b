"""Brings the files and pickles of earlier releases to today's form. All that is known of those
releases, their defaults included, is here."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection
from dataclasses import asdict, replace
from types import ModuleType
from typing import Any

from ..data.pixel_range import BYTE
from ..data.reading import Reading
from ..support import parameters

Description = dict[str, Any]

# What a run did before it could be told otherwise, by its solver and the setting's name today.
_SETTINGS_BEFORE_3: dict[str, dict[str, Any]] = {
    "newton": {"precondition": False},
    "kfac": {"factors": "auto", "shrink": 0.0},
}
_SETTINGS_BEFORE_4: dict[str, dict[str, Any]] = {"batch-newton": {"damping": 0.01}}
_NUMBERS = {"exact over factored curvature": "curvature_ratio"}
_ARRAYS = {"last good theta": "last_good"}


def _reading_of_version_1(resizes: bool) -> Reading:
    """Those models saw EMNIST's images as they are stored, on their sides."""
    return Reading(resize="stretch" if resizes else None, turn_emnist=False)


def _to_version_2(description: Description) -> None:
    description["reading"] = asdict(_reading_of_version_1(bool(description.pop("resizes"))))
    description["task"] = "class"


def _add_solver_settings(
    before: dict[str, dict[str, Any]], settings: dict[str, Any], identity: dict[str, Any] | None
) -> None:
    if solver := settings.get("solver"):
        solver["settings"] = before.get(solver["name"], {}) | solver["settings"]
    if identity:
        for name, value in before.get(identity["solver"], {}).items():
            identity.setdefault(f"solver setting {name}", value)


def _to_version_3(description: Description) -> None:
    description["reading"]["float_white"] = BYTE  # files of floats were read as they are
    settings = description["settings"]
    settings["precision"] = "full"
    run = description["run"]
    _add_solver_settings(_SETTINGS_BEFORE_3, settings, run and run["identity"])
    if not run:
        return
    identity = run["identity"]
    identity["C"] = identity["C"] or settings.get("used C")
    run["numbers"] = {_NUMBERS.get(name, name): value for name, value in run["numbers"].items()}
    run["is_final"] = description["status"] == "max_iter"


def _settings_to_version_4(
    settings: dict[str, Any], identity: dict[str, Any] | None, kind: str
) -> None:
    """`kind` is that of the model's preprocessing. For features, "paper" gave the kind "scale"."""
    settings.setdefault("preprocess", identity["preprocess"] if identity else kind)
    source = settings.get("pretrained")
    if source and not re.fullmatch(r"resnet\d+|(timm|microsoft)/[\w.-]+|a \w+ module", source):
        settings["pretrained"] = "a local file or folder"  # so that saving it again keeps no path
    _add_solver_settings(_SETTINGS_BEFORE_4, settings, identity)


def _reading_before_4(reading: dict[str, Any]) -> dict[str, Any]:
    """What must be said of it now. A crop was bicubic unless it named another way."""
    usual = "bicubic" if reading.get("resize") == "crop" else None
    return {"decodes_plainly": True, "interpolation": reading.get("interpolation") or usual}


def _to_version_4(description: Description, tensors: Collection[str]) -> None:
    preprocess = description["preprocess"]
    preprocess["takes_photos"] = "preprocess.gain" in tensors
    preprocess["pixel_type"] = None
    description["reading"] |= _reading_before_4(description["reading"])
    run = description["run"]
    _settings_to_version_4(description["settings"], run and run["identity"], preprocess["kind"])


def migrate(description: Description, version: int, tensors: Collection[str]) -> None:
    """In place. `tensors` are the names of the file's."""
    if version < 2:
        _to_version_2(description)
    if version < 3:
        _to_version_3(description)
    if version < 4:
        _to_version_4(description, tensors)


def migrated_array_name(name: str, version: int) -> str:
    """Of a solver's state. Before version 3, the Kronecker factors' names alone had a dot."""
    if version >= 3:
        return name
    return f"factors.{name}" if "." in name else _ARRAYS.get(name, name)


def migrated_model_state(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `Model`."""
    state = dict(state)
    is_before_4 = "resizes" in state or "decodes_plainly" not in vars(state["reading"])
    if "resizes" in state:
        state |= {"reading": _reading_of_version_1(state.pop("resizes")), "settings": {}}
    if "float_white" not in vars(state["reading"]) or not state["settings"]:
        state["reading"] = replace(state["reading"], float_white=BYTE)
    if is_before_4:
        state["reading"] = replace(state["reading"], **_reading_before_4(vars(state["reading"])))
    if (run := state.get("run")) and run.sizes is None:
        state["run"] = run._replace(is_final=True)
    if state["settings"]:
        _settings_to_version_4(state["settings"], run and run.identity, state["preprocessing"].kind)
    return state


def migrated_estimator_state(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an estimator that was pickled before format version 4."""
    state = {name: value for name, value in state.items() if name != "_place"}
    if state["solver"] is None:
        is_tuned = state.get("pretrained") is not None and state["trainable"] not in ("head", 1)
        state["solver"] = "kfac" if is_tuned else "newton"
    return state


class _Unused:
    """What a pickle holds, and its owner now works out anew."""


class _Unset:
    """A number that stood for "auto"."""

    def __new__(cls, *_: object) -> Any:
        return parameters.AUTO


# A pickle names each class by the module that it had when it was written.
_MODULES_OF_THE_FIRST_RELEASE = {
    "classifier": ["Classifier"],
    "model": ["Model"],
    "network": ["Network", "Conv", "Dense", "Stage"],
    "preprocessing": ["Preprocessing"],
    "team": ["Team"],
}


def offer_to_old_pickles(*classes: type) -> None:
    vars(parameters).update(UnsetCount=_Unset, UnsetNumber=_Unset)
    by_name = {each.__name__: each for each in classes}
    for module, names in _MODULES_OF_THE_FIRST_RELEASE.items():
        home = sys.modules.setdefault(f"gpunewton.{module}", ModuleType(f"gpunewton.{module}"))
        vars(home).update({name: by_name.get(name, _Unused) for name in names})
