"""The files of published networks: their names and revisions, fetching them, and reading them.

Only safetensors and JSON are read.
"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import families, timm_models

SHORT_NAMES = {
    **{f"resnet{depth}": f"timm/resnet{depth}.a1_in1k" for depth in (18, 34, 50, 101, 152)},
    "convnext_tiny": "timm/convnext_tiny.in12k_ft_in1k",
    "efficientnet_b0": "timm/efficientnet_b0.ra_in1k",
}
# So that a name gives the same weights after its publisher has changed them.
PINNED = {
    "microsoft/resnet-50": "34c2154c194f829b11125337b98c8f5f9965ff19",
    "timm/convnext_tiny.fb_in22k": "342f2588bb2ea79d793d0712c9be16ec6ae0149a",
    "timm/convnext_tiny.in12k_ft_in1k": "aa096f03029c7f0ec052013f64c819b34f8ad790",
    "timm/efficientnet_b0.ra_in1k": "1b5383e5f79cc0f7fc067e372f8f26a5fa73f26a",
    "timm/resnet18.a1_in1k": "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "timm/resnet34.a1_in1k": "0e8757122c4c09b15fb9300c0fd09b3fe89e28bf",
    "timm/resnet50.a1_in1k": "767268603ca0cb0bfe326fa87277f19c419566ef",
    "timm/tf_efficientnetv2_s.in21k": "91e43067637cfaf6f3d55d927a7d6a96a481ff8c",
}
_COMMIT = re.compile(r"[0-9a-f]{40}")
_SHORT_COMMIT = re.compile(r"[0-9a-f]{4,39}")
_WORD = r"\w[\w.-]*"
_OF_NUMPY = ("F16", "F32", "F64", "I64")  # types of tensors
_NAME = re.compile(
    rf"(?P<name>(?:{_WORD}/)?{_WORD})(?<!\.safetensors)(?:@(?P<revision>{_WORD}(?:/{_WORD})*))?"
)


class Repository(NamedTuple):
    name: str
    revision: str | None  # None for the newest, or for the one that is cached

    def __str__(self) -> str:
        return f"{self.name}@{self.revision}" if self.revision else self.name


def looks_like_a_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def _full_name(name: str) -> str | None:
    if "/" in name:
        return name
    if name in SHORT_NAMES:
        return SHORT_NAMES[name]
    kind, _, tag = name.partition(".")
    if tag and families.of_kind(kind):
        return f"timm/{name}"
    return timm_models.hub_name(name)


def repository(text: str) -> Repository | None:
    """For a name, which "@" and a revision may follow. It may raise `timm_models.Unusable`."""
    if not (found := _NAME.fullmatch(text)) or not (name := _full_name(found["name"])):
        return None
    asked, pinned = found["revision"], PINNED.get(name, "")
    is_pinned = not asked or (_SHORT_COMMIT.fullmatch(asked) and pinned.startswith(asked))
    return Repository(name, (pinned or None) if is_pinned else asked)


def download(source: Repository, file: str, again: bool = False) -> Path:
    """What is cached is used as it is, so that no run waits for a network that it does not need."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    name, revision = source
    try:
        cached = None if again else try_to_load_from_cache(name, file, revision=revision)
        if isinstance(cached, str):
            return Path(cached)
        return Path(hf_hub_download(name, file, revision=revision, force_download=again))
    except Exception as error:  # its errors and those of its HTTP client share no narrower base
        reason = next(filter(None, str(error).splitlines()), type(error).__name__)
        advice = "check the name and the connection, or give a folder that holds the model"
        if _SHORT_COMMIT.fullmatch(revision or ""):
            advice = f"give all 40 digits of the commit, or else {advice}"
        raise OSError(
            f"cannot get {file} of {source} from huggingface.co ({reason}); {advice}"
        ) from None


def at_its_commit(source: Repository, file: str) -> Repository:
    """A branch or a tag may move. The client keeps `file` in a folder named for its commit."""
    if _COMMIT.fullmatch(source.revision or ""):
        return source
    folder = download(source, file).parent.name
    return source._replace(revision=folder) if _COMMIT.fullmatch(folder) else source


def _read_json(path: Path) -> dict[str, Any]:
    found = json.loads(path.read_bytes())
    if not isinstance(found, dict):
        raise ValueError("it is no JSON object")
    return found


def _read_tensors(path: Path) -> dict[str, np.ndarray]:
    from safetensors import SafetensorError, deserialize, safe_open

    try:
        with safe_open(path, "numpy") as file:  # which copies each tensor only once
            names = list(file.keys())
            if all(file.get_slice(name).get_dtype() in _OF_NUMPY for name in names):
                return {name: file.get_tensor(name) for name in names}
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


def read_file(path: Path) -> dict[str, Any]:
    try:
        return _read_json(path) if path.suffix == ".json" else _read_tensors(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error})") from None


def fetch_file(source: Repository, file: str) -> dict[str, Any]:
    """A damaged file in the cache is fetched again."""
    try:
        return read_file(download(source, file))
    except ValueError as damage:
        try:
            return read_file(download(source, file, again=True))
        except OSError as error:
            raise OSError(
                f"{damage}; remove it, since it cannot be replaced now: {error}"
            ) from None
