"""Runs a PyTorch module, and records its operations with `torch.export`."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx, nn
from torch.overrides import TorchFunctionMode

from ...nn.nodes import Shape

_EXAMPLES = 2  # more than one, so that the axis of the images can be told from the others
_BATCH_NORMS: dict[Any, str] = {  # with their first arguments
    nn.functional.batch_norm: "input running_mean running_var weight bias training",
    torch.batch_norm: "input weight bias running_mean running_var training",
    torch.ops.aten.batch_norm.default: "input weight bias running_mean running_var training",
}


class _AsInEvaluation(TorchFunctionMode):
    """Also where the module forgets to pass `training` on, or was exported in training mode."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if args and "dropout" in getattr(func, "__name__", ""):
            return args[0]
        if func is torch.ops.aten.batch_norm.default and args[3] is not None:
            args = *args[:5], False, *args[6:]
        return func(*args, **kwargs or {})


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    # A program that was exported in training mode counts its batches.
    counts = {each: each.clone() for each in module.buffers() if not each.is_floating_point()}
    try:
        for part in modes:
            part.training = False
        with suppress(NotImplementedError):  # an exported program has no modes
            module.eval()
        with _AsInEvaluation(), torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode
        for count, saved in counts.items():
            if not count.equal(saved):
                count.copy_(saved)


def place(path: str, kind: str) -> str:
    """For messages."""
    kind = kind.rpartition(".")[2]
    return f"layer {path}, {kind}" if path else kind


def _failure(module: nn.Module, error: Exception) -> str:
    places = {id(part): place(path, type(part).__name__) for path, part in module.named_modules()}
    owners = (id(frame.f_locals.get("self")) for frame, _ in traceback.walk_tb(error.__traceback__))
    passed = [places[owner] for owner in (id(module), *owners) if owner in places]
    reason = next(filter(None, str(error).splitlines()), type(error).__name__)
    return f"{passed[-1]} fails ({reason})"


def _exported_input(module: nn.Module) -> torch.Tensor | None:
    nodes = module.graph.find_nodes(op="placeholder") if isinstance(module, fx.GraphModule) else []
    return nodes[0].meta.get("val") if nodes else None


def _example(module: nn.Module, shape: Shape) -> tuple[torch.Tensor, torch.Tensor]:
    """Images that the module takes, as pictures, signals or rows; and its outputs for them."""
    height, width, channels = shape
    exported = _exported_input(module)
    is_fixed = exported is not None and isinstance(exported.shape[0], int)
    count = len(exported) if exported is not None and is_fixed else _EXAMPLES
    generator = torch.Generator().manual_seed(0)
    images = torch.randn(count, channels, height, width, generator=generator)
    like = next((each for each in module.parameters() if each.is_floating_point()), images)
    images = images.to(like.device, like.dtype)
    forms = (
        [images, images[:, :, 0], images.flatten(1)] if height == 1 else [images, images.flatten(1)]
    )
    failures = []
    for form in forms:
        try:
            with _evaluating(module):
                outputs = module(form.clone())
        except Exception as error:  # it runs the module's own code
            failures.append(f"{_failure(module, error)}; input_shape is (height, width, channels)")
            continue
        if not isinstance(outputs, torch.Tensor):
            raise ValueError("the module must return one tensor, computed from the images")
        if outputs.ndim and len(outputs) == count and max(outputs.shape[2:], default=1) == 1:
            return form, outputs
        failures.append(
            f"it gives {tuple(outputs.shape)} for {count} images, and it must give a row for each; "
            "a Flatten may be missing"
        )
    raise ValueError(f"cannot take the module on an input of {shape}: {failures[0]}")


def _trained(module: nn.Module, images: torch.Tensor) -> set[int]:
    """The ids of the parameters that autograd reaches: not those that run under `no_grad`."""
    asked = [each for each in module.parameters() if each.requires_grad]
    # If autograd cannot run it, `requires_grad` is all there is to go by.
    with (
        suppress(RuntimeError),
        _evaluating(module),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        gradients = torch.autograd.grad(module(images.clone()).sum(), asked, allow_unused=True)
        asked = [each for each, found in zip(asked, gradients, strict=True) if found is not None]
    return set(map(id, asked))


def storage(tensor: torch.Tensor) -> int:
    return int(tensor.untyped_storage().data_ptr())


class _NotingUpdates(TorchFunctionMode):
    """Skips each batch normalisation, and notes the running means that it would have updated."""

    def __init__(self) -> None:
        super().__init__()
        self.storages: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _BATCH_NORMS:
            return func(*args, **kwargs or {})
        given = dict(zip(_BATCH_NORMS[func].split(), args, strict=False)) | (kwargs or {})
        if given.get("training") and given["running_mean"] is not None:
            self.storages.add(storage(given["running_mean"]))
        return given["input"].clone()


def _updated(module: nn.Module, images: torch.Tensor) -> set[int]:
    """The ids of the running means that the module would update in the mode that it is in.

    A flag alone does not tell, as a frozen norm may ignore it. So the module runs, and those parts
    that may hold statistics keep their mode, on copies of their buffers.
    """
    parts = [part for part in module.modules() if part.training]
    noting = _NotingUpdates()
    copies = []
    with _evaluating(module), ExitStack() as undoing:
        for part in parts:
            buffers = dict(part.named_buffers(recurse=False))
            if isinstance(part, nn.SyncBatchNorm):  # it would wait for other processes
                noting.storages.update(map(storage, buffers.values()))
            elif sum(each.ndim == 1 for each in buffers.values()) >= 2:
                part.training = True
                for name, buffer in buffers.items():
                    undoing.callback(setattr, part, name, buffer)
                    setattr(part, name, copy := buffer.clone())
                    copies.append((buffer, copy))
        try:
            with noting:
                module(images.clone())
        except Exception as error:  # it runs the module's own code
            failure = _failure(module, error)
            raise ValueError(f"in training mode, {failure}; call eval() on it") from None
    originals = ((buffer, buffer) for buffer in module.buffers())
    return {id(buffer) for buffer, ran in (*originals, *copies) if storage(ran) in noting.storages}


@dataclass(frozen=True)
class TracedModule:
    images: torch.Tensor
    outputs: torch.Tensor
    first: fx.Node  # the images
    last: fx.Node  # the outputs
    tensors: dict[fx.Node, torch.Tensor]  # the module's own parameters and buffers, not copies
    state: dict[str, torch.Tensor]  # likewise, by name
    trained: set[int]
    updated: set[int]


def trace(module: Any, shape: Shape) -> TracedModule:
    if isinstance(module, torch.export.ExportedProgram):
        module = module.module()
    if not isinstance(module, nn.Module):
        raise ValueError(f"a torch.nn.Module is needed, not a {type(module).__name__}")
    images, outputs = _example(module, shape)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the exporter's own workings
            with _evaluating(module):
                program = torch.export.export(module, (images,), strict=False)
            program = program.run_decompositions({})  # which resolves in-place operations
    except Exception as error:
        raise ValueError(f"torch.export cannot trace it: {_failure(module, error)}") from None
    held: dict[Any, Any] = dict(program.constants)
    held.update(module.named_parameters(remove_duplicate=False))
    held.update(module.named_buffers(remove_duplicate=False))
    signature = program.graph_signature
    nodes: dict[Any, fx.Node] = {node.name: node for node in program.graph.nodes}
    specs = (spec for spec in signature.input_specs if spec.target in held)
    tensors = {nodes[spec.arg.name]: held[spec.target] for spec in specs}
    first = nodes[next(iter(signature.user_inputs))]
    last = nodes[next(iter(signature.user_outputs))]
    entries = module.state_dict(keep_vars=True).items()
    state = {name: entry for name, entry in entries if isinstance(entry, torch.Tensor)}
    changing = _trained(module, images), _updated(module, images)
    return TracedModule(images, outputs, first, last, tensors, state, *changing)
