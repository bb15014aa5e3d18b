"""The solver that an estimator has yet to choose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..support.parameters import AUTO, Auto, HasParams, is_auto
from .kfac import KFAC


@dataclass
class AutoSolver(HasParams):
    """What `solver="auto"` stands for, with the settings that do not tell which solver is meant.

    The estimator passes them on to the one that it chooses for the data.
    """

    name = AUTO
    default_loss = "cross_entropy"
    default_C = KFAC.default_C
    takes_batches = True

    epochs: int | Auto = AUTO
    damping: float | Auto = AUTO
    factors: str = AUTO
    shrink: float | Auto = AUTO

    def __post_init__(self) -> None:
        self.check()

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self.get_params().items() if not is_auto(value)}

    def check(self) -> None:
        KFAC(**self.given)  # which has them all
