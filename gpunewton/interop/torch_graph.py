"""What a PyTorch module computes, as a list of steps with one spelling for each kind."""

from __future__ import annotations

import inspect
import operator
from typing import Any, NamedTuple

import torch
from torch import fx, nn
from torch.nn import functional

_NOTHING = (nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d)
_KNOWN = (nn.Conv2d, nn.Linear, nn.BatchNorm1d, nn.BatchNorm2d, nn.ReLU, nn.ZeroPad2d, nn.Flatten)
_POOLS = (nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d)


class Add(nn.Module):
    pass


class ChannelsLast(nn.Module):
    """permute(0, 2, 3, 1)"""


class Step(NamedTuple):
    name: str  # for errors
    module: Any
    inputs: tuple[int, ...]  # earlier steps; -1 is the images


def _mean(dim: Any = None, keepdim: bool = False) -> Any:
    if not isinstance(dim, list | tuple) or sorted(axis % 4 for axis in dim) != [2, 3]:
        raise ValueError("only a mean over height and width is taken")
    return [nn.AdaptiveAvgPool2d(1), *[nn.Flatten()] * (not keepdim)]


def _reshape(*shape: Any) -> Any:
    """The first Linear layer's size shows whether the images were really kept apart."""
    shape = shape[0] if len(shape) == 1 else shape
    if (
        not isinstance(shape, list | tuple)
        or len(shape) != 2
        or not (isinstance(shape[0], fx.Node) or shape[0] == -1)
    ):
        raise ValueError("only a reshape to (images, values) is taken")
    return nn.Flatten()


def _permute(*order: Any) -> Any:
    if tuple(order[0] if len(order) == 1 else order) != (0, 2, 3, 1):
        raise ValueError("only a permutation to channels-last, before flattening, is taken")
    return ChannelsLast()


def _max_pool(
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    return nn.MaxPool2d(kernel_size, stride or None, padding, dilation, return_indices, ceil_mode)


def _dropout(*_: Any, **__: Any) -> Any:
    return []


# Functions and methods by name: each gives the modules that do the same.
_CALLS: dict[str, Any] = {
    "relu": lambda inplace=False: nn.ReLU(inplace),
    "relu_": lambda: nn.ReLU(True),
    "max_pool2d": _max_pool,
    "avg_pool2d": nn.AvgPool2d,
    "adaptive_avg_pool2d": nn.AdaptiveAvgPool2d,
    "flatten": lambda start_dim=0, end_dim=-1: nn.Flatten(start_dim, end_dim),
    "mean": _mean,
    "view": _reshape,
    "reshape": _reshape,
    "permute": _permute,
    **dict.fromkeys(("dropout", "dropout2d", "contiguous", "clone"), _dropout),
}


class _Tracer(fx.Tracer):
    """It looks into a subclass only if that computes something of its own."""

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        inherits = any(
            isinstance(module, kind) and type(module).forward is kind.forward
            for kind in _KNOWN + _POOLS
        )
        return inherits or super().is_leaf_module(module, name)


def _is_about_shapes(node: fx.Node) -> bool:
    if node.target is operator.getitem:
        return isinstance(node.args[0], fx.Node) and _is_about_shapes(node.args[0])
    return node.target == "size" or (node.target is getattr and node.args[1] == "shape")


def _modules_of(node: fx.Node, root: nn.Module) -> list[Any]:
    if node.op == "call_module":
        module = root.get_submodule(str(node.target))
        if not isinstance(module, _NOTHING + _KNOWN + _POOLS):
            raise ValueError("it is none of the layers that a network can have")
        if isinstance(module, _NOTHING):
            return []
        if module._forward_hooks or module._forward_pre_hooks:
            raise ValueError("it has a hook, which may change what it computes")
        return [module]
    name = getattr(node.target, "__name__", str(node.target))
    homes = (torch, functional, operator)
    if node.op == "call_method" or any(getattr(home, name, None) is node.target for home in homes):
        if (
            name in ("add", "add_", "iadd")
            and len(node.args) == 2
            and not node.kwargs
            and all(isinstance(x, fx.Node) for x in node.args)
        ):
            return [Add()]
        if name in _CALLS:
            found = _CALLS[name](*node.args[1:], **node.kwargs)
            return found if isinstance(found, list) else [found]
    raise ValueError("it is none of the layers that a network can have")


def _described(node: fx.Node, root: nn.Module) -> str:
    if node.op == "call_module":
        return f"layer {node.target}, {root.get_submodule(str(node.target))}"
    own = getattr(node.target, "__name__", node.target)
    inside = list(node.meta.get("nn_module_stack", ()))
    return f"{own} in layer {inside[-1]}" if inside else f"the call of {own}"


def _trace(module: Any) -> tuple[nn.Module, fx.Graph]:
    if not isinstance(module, nn.Module):
        raise ValueError(f"from_torch takes a torch.nn.Module, not {type(module).__name__}")
    root = nn.Sequential(module) if _Tracer().is_leaf_module(module, "") else module
    modes = {each: each.training for each in module.modules()}
    optional = list(inspect.signature(root.forward).parameters.values())[1:]
    try:
        root.eval()
        return root, _Tracer().trace(root, {each.name: each.default for each in optional} or None)
    except Exception as error:  # it runs the module's own code
        raise ValueError(f"torch.fx cannot trace {type(module).__name__}: {error}") from None
    finally:
        for each, mode in modes.items():
            each.training = mode


def steps_of(module: Any) -> tuple[list[Step], int]:
    """In evaluation mode; and the step that gives the outputs."""
    root, graph = _trace(module)
    images, *nodes, output = graph.nodes
    steps: list[Step] = []
    values = {images: -1}
    for node in nodes:
        if not any(source in values for source in node.all_input_nodes) or _is_about_shapes(node):
            continue  # whatever uses it is refused
        name = _described(node, root)
        try:
            own = _modules_of(node, root)
            sources: Any = node.args[: 2 if own and isinstance(own[0], Add) else 1]
            if not sources or not all(source in values for source in sources):
                raise ValueError("it takes something other than an earlier layer's output")
        except (ValueError, TypeError) as error:
            raise ValueError(f"cannot take {name}: {error}") from None
        inputs = before = tuple(values[source] for source in sources)
        for each in own:
            steps.append(Step(name, each, inputs))
            inputs = (len(steps) - 1,)
        values[node] = inputs[0]
        if own and (getattr(own[0], "inplace", False) or node.target == "add_"):
            values |= {other: inputs[0] for other, value in values.items() if value == before[0]}
    if not isinstance(result := output.args[0], fx.Node) or result not in values:
        raise ValueError("the module must return one tensor, computed from the images")
    return steps, values[result]
