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
from ..data.tasks import Task
from ..solvers import SOLVERS, resolve
from ..support import intervals, parameters
from .record import STORED, Digests, build_record

Description = dict[str, Any]

# What a run did before it could be told otherwise, by its solver and the setting's name today.
_FORMER_SETTINGS: dict[str, dict[str, Any]] = {
    "newton": {"precondition": False},
    "kfac": {"factors": "auto", "shrink": 0.0},
    "batch-newton": {"damping": 0.01},
}
_TASKS = {"class": Task.CLASSIFY, "labels": Task.MULTILABEL}
_NUMBERS = {"exact over factored curvature": "curvature_ratio"}
_ARRAYS = {"last good theta": "last_good"}


def _reading_of_version_1(resizes: bool) -> Reading:
    """Those models saw EMNIST's images as they are stored, on their sides."""
    return Reading(resize="stretch" if resizes else None, turn_emnist=False)


def _to_version_2(description: Description) -> None:
    description["reading"] = asdict(_reading_of_version_1(bool(description.pop("resizes"))))
    description["task"] = "class"


def _to_version_3(description: Description) -> None:
    description["reading"]["float_white"] = BYTE  # files of floats were read as they are
    description["settings"]["precision"] = "full"
    if run := description["run"]:
        run["numbers"] = {_NUMBERS.get(name, name): own for name, own in run["numbers"].items()}
        run["is_final"] = description["status"] == "max_iter"


def migrated_source(pretrained: str) -> str:
    """Those files may hold a path, which saving them again must not keep."""
    is_name = re.fullmatch(r"resnet\d+|(timm|microsoft)/[\w.-]+|a \w+ module", pretrained)
    return pretrained if is_name else "a local file or folder"


def _held_out(set_aside_score: tuple[float, int] | None) -> Description | None:
    if set_aside_score is None:
        return None
    score, images = set_aside_score
    low, high = intervals.of_share(score, images)
    return {"how": "set aside", "score": score, "low": low, "high": high, "images": images}


def _record(settings: Description, identity: Description, kind: str) -> Description:
    """From a model's settings and, if it had a checkpoint, the identity of its run. `kind` is that
    of its preprocessing; for features, "paper" gave the kind "scale"."""
    known: Description = {"preprocess": kind} | settings
    known |= {key: own for key, own in identity.items() if own}
    options = {name: settings[name] for name in STORED if name in settings}
    options |= {"network": settings["preset"] or [], "preprocess": known["preprocess"]}
    if isinstance(options.get("class_weight"), list):
        options["class_weight"] = {"pairs": options["class_weight"]}
    if source := options.get("pretrained"):
        options["pretrained"] = migrated_source(source)
    name = settings["solver"]["name"]
    recipe = {
        "solver": {"name": name} | _FORMER_SETTINGS.get(name, {}) | settings["solver"]["settings"],
        "C": known.get("used C") or known["C"] or SOLVERS[name].default_C,
        "smoothing": known.get("label smoothing", 0.0),
        "frozen_layers": known.get("frozen layers", 0),
        "precision": known.get("used precision", "full"),
        "set_aside": known.get("images set aside", 0),
        "seed": known["seed"] or 0,
    }
    return {
        "options": options,
        "recipe": recipe,
        "takes_features": known.get("takes features", False),
        "temperature": known.get("temperature", 1.0),
        "start_score": known.get("start score"),
        "held_out": _held_out(known.get("set-aside score")),
        "warm_start_state": known.get("solver state", {}),
    }


def _digests(identity: Description) -> Description:
    return {name: identity.get(name.replace("_", " ")) for name in Digests._fields}


def _task(former: str) -> Description:
    return {"task": _TASKS.get(former, Task.REGRESS), "has_flat_targets": former == "value"}


def _reading_before_4(reading: Description) -> Description:
    """What must be said of it now. A crop was bicubic unless it named another way."""
    usual = "bicubic" if reading.get("resize") == "crop" else None
    return {"decodes_plainly": True, "interpolation": reading.get("interpolation") or usual}


def _to_version_4(description: Description, tensors: Collection[str]) -> None:
    preprocess = description["preprocess"]
    preprocess["takes_photos"] = "preprocess.gain" in tensors
    preprocess["pixel_type"] = None
    description["reading"] |= _reading_before_4(description["reading"])
    description |= _task(description["task"])
    identity = {}
    if run := description["run"]:
        identity = run.pop("identity")
        run["digests"] = _digests(identity)
    description["record"] = _record(description["settings"], identity, preprocess["kind"])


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
    """The attributes of a `Model` that was pickled before format version 4."""
    state = state | _task(state.get("task", "class"))
    settings = state.pop("settings", {})
    if "resizes" in state:
        state["reading"] = _reading_of_version_1(state.pop("resizes"))
        settings = {}
    if "float_white" not in vars(state["reading"]) or not settings:
        state["reading"] = replace(state["reading"], float_white=BYTE)
    state["reading"] = replace(state["reading"], **_reading_before_4(vars(state["reading"])))
    identity = {}
    if run := state.get("run"):
        identity = run.digests  # whose place it had
        is_final = run.is_final or run.sizes is None
        state["run"] = run._replace(digests=Digests(**_digests(identity)), is_final=is_final)
    kind = state["preprocessing"].kind
    state["record"] = build_record(_record(settings, identity, kind)) if settings else None
    return state


def migrated_estimator_state(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an estimator that was pickled before format version 4."""
    state = {name: value for name, value in state.items() if name != "_place"}
    if state["solver"] is None:
        is_tuned = state.get("pretrained") is not None and state["trainable"] not in ("head", 1)
        state["solver"] = "kfac" if is_tuned else "newton"
    if (model := state.get("model_")) and model.record is None:  # only its estimator knew
        solver = resolve(state["solver"])
        settings = {name: state[name] for name in ("C", "seed", "patience")}
        settings["preset"] = state["network"] if isinstance(state["network"], str) else None
        settings["solver"] = {"name": solver.name, "settings": solver.get_params()}
        record = build_record(_record(settings, {}, state["preprocess"]))
        state["model_"] = replace(model, record=record)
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
