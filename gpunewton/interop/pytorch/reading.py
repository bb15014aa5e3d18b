"""Walks a traced graph. Constants are computed, and all else becomes steps."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import Any, NamedTuple

from torch import fx

from ...nn.layers import Activation, Softmax
from ...nn.nodes import IMAGES, Shape
from .layout import Value
from .operations import OPERATIONS, TAKE_MORE_VALUES, Call
from .state import ModuleState
from .steps import ModuleStep, taking
from .tracing import TracedModule, place

_ENDINGS = Activation("sigmoid"), Softmax(), Softmax(log=True)
_INPUT_AXES = {2: ("n", "chw"), 3: ("n", "c", "w"), 4: ("n", "c", "h", "w")}


class Description(NamedTuple):
    state: ModuleState
    steps: list[ModuleStep]
    last: Value  # the logits, or the features
    ending: Softmax | Activation | None  # what the module then does to those


def _operation(node: Any) -> str:
    """Such as "conv2d", whichever overload it is."""
    return str(getattr(node.target, "__name__", node.target)).split(".")[0].lstrip("_")


def _described(node: fx.Node) -> str:
    operation = _operation(node)
    written = node.meta.get("torch_fn", ("", operation))[1].rpartition(".")[2].strip("_")
    name = operation if written in operation else f"{written} ({operation})"
    owners = [("", "the module"), *node.meta.get("nn_module_stack", {}).values()]
    return f"{name} in {place(*owners[-1])}"


def _needed_for(last: fx.Node) -> list[fx.Node]:
    needed = {last}
    for node in reversed(last.graph.nodes):
        if node in needed:
            needed.update(node.all_input_nodes)
    return [node for node in last.graph.nodes if node in needed]


def _all_arguments(node: Any, given: Any, named: Any) -> list[Any]:
    """In the order of the operation's schema, with its defaults."""
    if node.target is operator.getitem:
        return list(given)
    others = node.target._schema.arguments[len(given) :]
    return [*given, *(named.get(other.name, other.default_value) for other in others)]


def describe(trace: TracedModule, shape: Shape) -> Description:
    state = ModuleState(trace.state, trace.trained, trace.updated)
    found: dict[fx.Node, Any] = {node: state.stand_in(x) for node, x in trace.tensors.items()}
    found[trace.first] = Value(IMAGES, shape, _INPUT_AXES[trace.images.ndim], len(trace.images))
    steps: list[ModuleStep] = []
    for node in _needed_for(trace.last):
        if node in found:
            continue
        name = _described(node)
        with taking(name):
            if not callable(node.target):
                raise ValueError("it depends on a condition, or on something other than a tensor")
            given, named = fx.node.map_arg((node.args, node.kwargs), found.__getitem__)
            operation = _operation(node)
            if not any(isinstance(found[source], Value) for source in node.all_input_nodes):
                found[node] = state.computed(operation, node.target, *given, **named)
            elif operation not in OPERATIONS:
                raise ValueError("it is none of the layers that a network can have")
            elif operation not in TAKE_MORE_VALUES and any(isinstance(x, Value) for x in given[1:]):
                raise ValueError("only its first argument may depend on the images")
            else:
                call = Call(state, steps, node, operation, name)
                found[node] = OPERATIONS[operation](call, *_all_arguments(node, given, named))
    outputs = found[trace.last]
    if not isinstance(outputs, Value):
        raise ValueError("the module must return one tensor, computed from the images")
    for ending in _ENDINGS:
        if steps and steps[outputs.step].action == ending:
            (logits,) = steps[outputs.step].inputs
            return Description(state, steps, replace(outputs, step=logits), ending)
    return Description(state, steps, outputs, None)
