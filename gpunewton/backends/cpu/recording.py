"""A pass as programs of C kernels, with the NumPy calls of plain nodes between them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ...nn.nodes import Node
from ...support.arrays import Array
from .program import Deferred, Program, allocate, replace_deferred


class HostCall(NamedTuple):
    node: Node
    name: str
    function: Callable[..., None]
    operands: tuple[Array, ...]  # in any nest of lists

    @property
    def deferred(self) -> list[Deferred]:
        found: list[Deferred] = []
        replace_deferred(self.operands, found.append)
        return found

    def run(self) -> None:
        self.function(*replace_deferred(self.operands, lambda each: each.array))


class Recording:
    def __init__(self) -> None:
        self.program = Program()  # that kernel calls are now added to
        self._earlier: list[Program | HostCall] = []

    def add_host_call(self, call: HostCall) -> None:
        if self.program.steps:
            self._earlier.append(self.program)
            self.program = Program()
        self._earlier.append(call)

    def run(self, run_stage: Callable[[Program | HostCall], None]) -> None:
        """A result that passes from one stage to another has an array for just that long."""
        stages = [*self._earlier, self.program] if self.program.steps else self._earlier
        if not self._earlier:
            return run_stage(self.program) if stages else None
        results = [stage.deferred for stage in stages]
        last_use = {each: place for place, own in enumerate(results) for each in own}
        returned = {each for each in last_use if each.array is not None}
        for place, stage in enumerate(stages):
            for each in results[place]:
                if isinstance(stage, HostCall) or last_use[each] > place:
                    allocate(each)
            run_stage(stage)
            for each in results[place]:
                if last_use[each] == place and each not in returned:
                    each.array = None
