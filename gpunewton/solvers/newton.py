"""The subsampled Gauss-Newton method: Algorithm 1 of Wang, Tan and Lin."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Integral
from typing import ClassVar

import numpy as np

from ..support import checks
from ..support.arrays import Array
from ..support.parameters import AUTO, Auto
from .base import Iteration, Solver, State
from .cg import Direction, conjugate_gradients
from .line_search import backtrack
from .problem import Problem

_ROUNDINGS = 16  # of the objective, within which no step can show that it lowers it
_USUAL_CG_STEPS = 30  # for the estimate of the time left


@dataclass
class NewtonState(State):
    damping: float = 0.0
    gradient: Array = None  # at θ, where the line search has found it already


@dataclass
class Newton(Solver[NewtonState]):
    """Newton-CG with Levenberg-Marquardt damping. Every default is the paper's.

    Each iteration takes the gradient of all images, solves the damped Gauss-Newton system of a
    sample by conjugate gradients (CG), and halves the step until the objective falls enough.

    max_iter: the number of iterations.
    sample: the images in the Gauss-Newton matrix; a float is a share of all, and an int a count.
    cg_max_iter, cg_tolerance: CG ends after so many steps, or at this relative residual.
    damping: added to the matrix's diagonal at first.
    adapt_damping: multiply it by `drop` where the actual reduction over the predicted one is above
        `ratio_high`, and by `boost` where that is below `ratio_low`.
    eta, max_backtracks: the share of the slope's reduction that a step must reach, and the most
        halvings.
    gradient_tolerance: the gradient's norm at which the run has converged.
    jacobian: "stored", "free" or "auto", as for `Objective.gauss_newton`.
    precondition: True preconditions CG by Kronecker factors. "exact" takes the inverse of the whole
        matrix, which suits networks of up to a few thousand weights.

    The settings that are "auto" are the paper's too, as `Newton.usual` shows, except where an
    estimator trains only an output layer on features, or chooses Newton for a small regression.

    >>> import gpunewton as gn, numpy as np
    >>> net = gn.Network((1, 2, 1), [gn.Dense(2)])
    >>> f = gn.Objective(net, np.eye(2).reshape(2, 1, 2), [0, 1], C=100)
    >>> result = gn.Newton(max_iter=3, sample=1.0).minimize(f, net.init())
    >>> result.status, len(result.history)
    ('max_iter', 3)
    """

    name = "newton"
    round = "iteration"
    extends_by = ("max_iter",)
    resumes_from_theta = True
    usual: ClassVar = {
        "max_iter": 100,
        "sample": 0.05,
        "cg_max_iter": 250,
        "damping": 1.0,
        "gradient_tolerance": 0.0,
        "precondition": False,
    }
    state_type = NewtonState

    max_iter: int | Auto = AUTO
    sample: float | Auto = AUTO
    cg_max_iter: int | Auto = AUTO
    damping: float | Auto = AUTO
    _: KW_ONLY
    cg_tolerance: float = 0.1
    adapt_damping: bool = True
    drop: float = 2 / 3
    boost: float = 3 / 2
    ratio_low: float = 0.25
    ratio_high: float = 0.75
    eta: float = 1e-4
    max_backtracks: int = 30
    gradient_tolerance: float | Auto = AUTO
    jacobian: str = "auto"
    precondition: bool | str = AUTO

    def check(self) -> None:
        checks.integer("max_iter", self.setting("max_iter"), 0)
        if isinstance(self.setting("sample"), Integral):
            checks.integer("sample, as a count,", self.setting("sample"), 1)
        else:
            checks.number("sample, as a share,", self.setting("sample"), "(0, 1]")
        checks.integer("cg_max_iter", self.setting("cg_max_iter"), 1)
        checks.number("damping", self.setting("damping"), "[0, inf)")
        checks.number("cg_tolerance", self.cg_tolerance, "[0, 1)")
        checks.number("drop", self.drop, "(0, 1]")
        checks.number("boost", self.boost, "[1, inf)")
        checks.number("ratio_low", self.ratio_low, "[0, inf)")
        checks.number("ratio_high", self.ratio_high, f"[{self.ratio_low}, inf)")
        checks.number("eta", self.eta, "(0, 1)")
        checks.integer("max_backtracks", self.max_backtracks, 0, 1000)
        checks.number("gradient_tolerance", self.setting("gradient_tolerance"), "[0, inf)")
        if self.precondition != "exact":
            checks.flag('precondition, unless "exact",', self.setting("precondition"))
        checks.one_of("jacobian", self.jacobian, ("auto", "stored", "free"))

    @property
    def iterations(self) -> int:
        return int(self.setting("max_iter"))

    @property
    def _uses_factors(self) -> bool:
        return self.precondition != "exact" and bool(self.setting("precondition"))

    @property
    def memory_needs(self) -> tuple[int, str | None]:
        return (12, "patches") if self._uses_factors else (10, None)

    def _workload(self, images: int) -> tuple[int, int]:
        products = min(_USUAL_CG_STEPS, int(self.setting("cg_max_iter")))
        return images, images + products * self.sample_size(images)

    def sample_size(self, images: int) -> int:
        sample = self.setting("sample")
        count = sample if isinstance(sample, Integral) else round(sample * images)
        return max(1, min(int(count), images))

    def _prepare(self, f: Problem, state: NewtonState, seed: int) -> None:
        state.value, state.gradient = f.value_and_gradient(state.theta)
        state.damping = float(self.setting("damping"))
        if not math.isfinite(state.value):
            raise ValueError(
                f"the objective is {state.value} at the starting point; "
                "scale the images or the weights down, or use dtype='float64'"
            )

    def _direction(
        self, f: Problem, state: NewtonState, norm: float, rng: np.random.Generator
    ) -> Direction:
        """G is freed on return, before the line search needs its memory."""
        sample = np.sort(rng.choice(f.count, self.sample_size(f.count), replace=False))
        damping = state.damping
        inverse: Callable[[Array], Array] | None = None
        if self._uses_factors:
            factors = f.kronecker({}, "patches")
            factors.refresh(state.theta, rng, damping + f.penalty.weight_decay)
            inverse = partial(factors.solve, state.theta)
        G = f.gauss_newton(state.theta, sample, self.jacobian)
        if self.precondition == "exact":
            inverse = G.dense_inverse(damping)
        limits = self.cg_tolerance * norm, self.setting("cg_max_iter")
        return conjugate_gradients(f, G, damping, state.gradient, inverse, *limits)

    def _is_at_the_minimum(self, f: Problem, state: NewtonState, d: Direction) -> bool:
        """To rounding. The slope shows what is left to gain only if the solve is close, and its
        matrix is of all the images."""
        is_close = self.setting("precondition") and self.sample_size(f.count) == f.count
        rounding = _ROUNDINGS * float(np.finfo(d.vector.dtype).eps) * abs(state.value)
        return bool(is_close) and -d.slope <= rounding

    def _iterate(
        self, f: Problem, state: NewtonState, rng: np.random.Generator
    ) -> Iteration | None:
        if state.gradient is None:
            _, state.gradient = f.value_and_gradient(state.theta)
        gradient = state.gradient
        damping = state.damping
        norm = math.sqrt(f.algebra.dots((gradient, gradient))[0])
        if not self.setting("gradient_tolerance") < norm < math.inf:
            state.status = "converged" if math.isfinite(norm) else "non_finite"
            return None

        d = self._direction(f, state, norm, rng)
        if not -math.inf < d.slope < 0:
            state.status = "cg_breakdown"
            return None

        if self._is_at_the_minimum(f, state, d):
            state.status = "converged"
            return None

        step = backtrack(f, state, d, self.eta, self.max_backtracks)
        if step is None:
            state.status = "line_search_failed"
            return None

        predicted = step.size * d.slope + step.size**2 / 2 * d.curvature
        ratio = (step.value - state.value) / predicted if predicted < 0 else 0.0
        if self.adapt_damping and not self.ratio_low <= ratio <= self.ratio_high:
            state.damping *= self.drop if ratio > self.ratio_high else self.boost
        state.theta = step.theta
        state.value = step.value
        state.gradient = step.gradient
        return Iteration(
            len(state.history) + 1, step.value, norm, step.size, d.iterations, damping, ratio
        )
