"""Any CNN that timm can build, from its published configuration and tensors."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import numpy as np

NEEDS = "timm's other CNNs need PyTorch: pip install 'gpunewton[torch]'"


class Unusable(ValueError):
    """timm is not there, or cannot be imported."""


def is_installed() -> bool:
    return find_spec("timm") is not None


def _timm() -> Any:
    if not is_installed():
        raise Unusable(NEEDS)
    try:
        import timm
    except Exception as error:  # as it does beside a torchvision that was built for another PyTorch
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise Unusable(
            f"timm, which has the other CNNs, is installed but cannot be imported ({reason})"
        ) from None
    return timm


def hub_name(name: str) -> str | None:
    """For a name of timm's own, such as "convnext_tiny" or "convnext_tiny.fb_in1k"."""
    timm = _timm()
    try:
        config = timm.models.get_pretrained_cfg(name) if knows(name) else None
    except RuntimeError:  # it has no weights under that tag
        return None
    return config.hf_hub_id if config else None


def knows(architecture: object) -> bool:
    return bool(_timm().models.is_model(str(architecture)))


def build(config: dict[str, Any], tensors: dict[str, np.ndarray], channels: int, why: str) -> Any:
    """The module. `why` says why timm is needed for it."""
    timm = _timm()
    import torch

    arguments: dict[str, Any] = {
        name: config[name] for name in ("num_classes", "global_pool") if name in config
    }
    arguments |= {"in_chans": channels} | (config.get("model_args") or {})
    if unsafe := {"checkpoint_path", "pretrained", "pretrained_cfg"} & set(arguments):
        raise ValueError(f"its {min(unsafe)} asks for weights from elsewhere")
    try:
        with torch.random.fork_rng(devices=[]):
            module: Any = timm.create_model(config["architecture"], **arguments)
            module.load_state_dict({name: torch.tensor(each) for name, each in tensors.items()})
    except (RuntimeError, AssertionError) as error:
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"{why}; nor can timm build it: {reason}") from None
    return module.eval()
