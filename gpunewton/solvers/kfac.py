"""Mini-batch steps under a Kronecker-factored Gauss-Newton matrix."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from ..support import checks
from ..support.parameters import AUTO, Auto
from .kfac_steps import FactoredStepper, KFACState, Settings
from .minibatch import MinibatchSolver, Stepper
from .problem import Problem


@dataclass
class KFAC(MinibatchSolver[KFACState]):
    """K-FAC with momentum, and a step that a trust region sets and that falls linearly to zero.

    With F the Kronecker-factored Gauss-Newton matrix, the step along F⁻¹g is min(max_step,
    sqrt(trust / gᵀF⁻¹g)), so it has no scale to tune.

    epochs, batch_size: the passes over the images, and the images of a step.
    momentum: the share of the last step that is kept.
    damping: added to the factors before they are inverted.
    trust: the most that a step may change the outputs, in the curvature's norm, squared.
    max_step: the largest step along F⁻¹g.
    refresh: the steps between two estimates of the factors, at first.
    factors: "patches"; "calibrated", which corrects their scale by the exact curvature, for global
        pooling; or "centred", for large pretrained layers. "auto" takes the one that suits.
    shrink: the share of the weights that a step takes off. Unlike the regulariser, it does not
        pass through F⁻¹.

    An estimator adapts the settings that are "auto" to its data, and shows them in `solver_`.
    """

    name = "kfac"
    default_loss = "cross_entropy"
    default_C = 0.04
    usual: ClassVar = {
        "epochs": 3,
        "batch_size": 128,
        "momentum": 0.9,
        "damping": 1e-2,
        "trust": 1e-3,
        "refresh": 10,
        "shrink": 0.0,
    }
    state_type = KFACState

    epochs: int | Auto = AUTO
    _: KW_ONLY
    batch_size: int | Auto = AUTO
    momentum: float | Auto = AUTO
    damping: float | Auto = AUTO
    trust: float | Auto = AUTO
    max_step: float = 0.1
    refresh: int | Auto = AUTO
    factors: str = "auto"
    shrink: float | Auto = AUTO

    def check(self) -> None:
        super().check()
        checks.number("momentum", self.setting("momentum"), "[0, 1)")
        checks.number("damping", self.setting("damping"), "[0, inf)")
        checks.number("trust", self.setting("trust"), "(0, inf)")
        checks.number("max_step", self.max_step, "(0, inf)")
        checks.number("shrink", self.setting("shrink"), "[0, 1)")
        checks.integer("refresh", self.setting("refresh"), 1)
        checks.one_of("factors", self.factors, ("auto", "patches", "calibrated", "centred"))

    def _reported_damping(self) -> float:
        return float(self.setting("damping"))

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return (9, "centred") if self.factors == "centred" else (8, "patches")

    def _prepare(self, f: Problem, state: KFACState, seed: int) -> None:
        state.velocity = f.algebra.zeros(len(state.theta))
        state.nesterov = self.factors != "centred"

    def _stepper(self, f: Problem, state: KFACState) -> Stepper:
        settings = Settings(*map(self.setting, Settings._fields))
        own = FactoredStepper(settings, f, state)
        return Stepper(own.rates, own.apply, own.size)
