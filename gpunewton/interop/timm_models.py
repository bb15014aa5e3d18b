"""Any CNN that timm can build, from its published configuration and tensors."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import numpy as np

NEEDS = "timm's other CNNs need PyTorch: pip install 'gpunewton[torch]'"


def is_installed() -> bool:
    return find_spec("timm") is not None


def hub_name(name: str) -> str | None:
    """For a name of timm's own, such as "convnext_tiny" or "convnext_tiny.fb_in1k"."""
    import timm

    try:
        config = timm.models.get_pretrained_cfg(name) if knows(name) else None
    except RuntimeError:  # it has no weights under that tag
        return None
    return config.hf_hub_id if config else None


def knows(architecture: object) -> bool:
    import timm

    return bool(timm.models.is_model(str(architecture)))


def build(config: dict[str, Any], tensors: dict[str, np.ndarray], channels: int, why: str) -> Any:
    """The module. `why` says why timm is needed for it."""
    import timm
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
