"""A module's tensors as named parameters, and what its code computes from them alone."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...nn.names import Parameter, Use
from .tracing import storage

_COPIES = {"clone", "contiguous", "to", "to_copy", "type_as"}


def _widened(result: Any) -> Any:
    if not isinstance(result, Tensor):
        return result
    return result.to("cpu", torch.float64 if result.is_floating_point() else result.dtype)


def _described(
    tensors: Mapping[str, Tensor], trained: Collection[int]
) -> Iterator[tuple[Tensor, Parameter]]:
    names: dict[Tensor, list[str]] = {}
    for name, tensor in tensors.items():
        names.setdefault(tensor, []).append(name)
    by_address: dict[int, Parameter] = {}
    for tensor, (name, *aliases) in names.items():
        parameter = Parameter(name, tuple(tensor.shape), id(tensor) in trained, tuple(aliases))
        first = by_address.setdefault(tensor.data_ptr(), parameter)
        if first is not parameter and parameter.size and (first.trains or parameter.trains):
            raise ValueError(
                f"{first.name} and {name} are two tensors in one memory; to tie them, use the "
                "same Parameter in both places"
            )
        yield tensor, parameter


class ModuleState:
    """The graph's tensors stand in for the module's, each in a storage of its own. So a view's
    storage says which parameter it is of, and its strides say how."""

    def __init__(
        self, tensors: Mapping[str, Tensor], trained: Collection[int], updated: Collection[int]
    ) -> None:
        """`trained` has the ids of those of the `tensors` that train, and `updated` those of the
        running means of the norms in training mode."""
        self.values: dict[str, np.ndarray] = {}  # of the constants too
        self._stand_ins: dict[Tensor, Tensor] = {}
        self._owners: dict[int, Parameter] = {}
        self._follows: dict[int, str] = {}  # for a storage, a trained parameter that it depends on
        self._kept: list[Tensor] = []  # so that no later tensor gets one of those storages
        self._factors: dict[Tensor, list[Any]] = {}
        described = dict(_described(tensors, trained))
        for tensor, parameter in described.items():
            own = _widened(tensor.detach()).clone(memory_format=torch.contiguous_format)
            self.values[parameter.name] = own.numpy()
            self._stand_ins[tensor] = own
            self._owners[storage(own)] = parameter
            if parameter.trains:
                self._follows[storage(own)] = parameter.name
        self._updated = {
            storage(own) for tensor, own in self._stand_ins.items() if id(tensor) in updated
        }
        # Once for each of its names, so that a network knows their order.
        self.parameters = [described[tensor] for tensor in tensors.values()]

    def stand_in(self, tensor: Tensor) -> Tensor:
        return self._stand_ins[tensor] if tensor in self._stand_ins else _widened(tensor.detach())

    def _trained_in(self, argument: Any) -> str | None:
        if isinstance(argument, list | tuple):
            return next(filter(None, map(self._trained_in, argument)), None)
        return self._follows.get(storage(argument)) if isinstance(argument, Tensor) else None

    def trains(self, argument: Any) -> bool:
        return self._trained_in(argument) is not None

    def is_updated(self, mean: Tensor) -> bool:
        return storage(mean) in self._updated

    def computed(self, operation: str, function: Any, *given: Any, **named: Any) -> Any:
        source = self._trained_in([*given, *named.values()])
        if source is None or operation.endswith("_like") or operation.startswith("new_"):
            return _widened(function(*given, **named))
        if operation in _COPIES:
            return given[0]
        if operation == "unsafe_view":  # it would follow a copy that was not made
            function = torch.reshape
        result = given[0].clone() if operation == "detach" else _widened(function(*given, **named))
        for part in result if isinstance(result, list | tuple) else [result]:
            if isinstance(part, Tensor):
                self._follows.setdefault(storage(part), source)
                self._kept.append(part)
        if operation == "mul":
            self._factors[result] = list(given)
        elif operation == "div" and not named and not self.trains(given[1]):
            self._factors[result] = [given[0], 1 / given[1]]
        return result

    def number(self, use: Use) -> float | None:
        """The one value of a constant, if it has no other."""
        own = np.unique(self.values[use.parameter.name])
        return float(own[0]) if use.parameter.is_constant and len(own) == 1 else None

    def factored(self, weight: Tensor) -> tuple[Tensor, Tensor | None]:
        """A weight that is a product with one gain for each output, as those two."""
        factors = [torch.as_tensor(x, dtype=torch.float64) for x in self._factors.get(weight, [])]
        for own, factor in zip(factors, reversed(factors), strict=True):
            gains = factor.expand_as(weight)
            first = gains[:, *[slice(1)] * (weight.ndim - 1)]
            is_given_so = factor.numel() == 1 or factor.shape == first.shape
            is_by_output = is_given_so or (not self.trains(factor) and (gains == first).all())
            if is_by_output and own.shape == weight.shape:
                return own, first.reshape(-1)
        return weight, None

    def use(self, tensor: Tensor) -> Use:
        """What depends on no trained parameter, and is no view of the state, is a constant."""
        if parameter := self._owners.get(storage(tensor)):
            return Use(
                parameter, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
            )
        if source := self._trained_in(tensor):
            raise ValueError(
                f"it has a weight that is computed from {source}, which trains. Freeze that with "
                "requires_grad_(False), or make the weight a Parameter itself, as "
                "remove_parametrizations, remove_weight_norm and prune.remove do"
            )
        name = f"(constant {len(self.values) - len(self._stand_ins) + 1})"
        self.values[name] = tensor.numpy()
        return Use(Parameter(name, tuple(tensor.shape), trains=False, is_constant=True))
