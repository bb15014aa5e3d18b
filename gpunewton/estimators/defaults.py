"""Fills in what the user left open."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

from .. import solvers
from ..solvers.base import Solver
from .options import Options


class Recipe(NamedTuple):
    solver: Solver
    C: float


def default_solver(pretrained: object, trainable: object) -> str:
    return "newton" if pretrained is None or trainable in ("head", 1) else "kfac"


def solver_of(options: Options) -> Solver:
    given = options.solver
    return copy.copy(
        solvers.resolve(
            default_solver(options.pretrained, options.trainable) if given is None else given
        )
    )


def loss_of(options: Options) -> str:
    return str(solver_of(options).default_loss if options.loss is None else options.loss)


def complete(options: Options, images: float, earlier: dict[str, Any]) -> Recipe:
    solver = solver_of(options)
    return Recipe(solver, solver.default_C if options.C is None else options.C)
