"""The solvers, by name."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any

from ..support import checks
from ..support.parameters import AUTO
from .adam import Adam
from .auto import AutoSolver
from .base import AnySolver, Solver
from .batch_newton import BatchNewton
from .kfac import KFAC
from .newton import Newton
from .sgd import SGD

__all__ = ["KFAC", "NAMES", "SGD", "SOLVERS", "Adam", "AutoSolver", "BatchNewton", "Newton"]

SOLVERS: dict[str, type[AnySolver]] = {
    kind.name: kind for kind in (Newton, BatchNewton, KFAC, SGD, Adam)
}
NAMES = (AUTO, *SOLVERS)


def resolve(solver: object) -> AnySolver | AutoSolver:
    """The solver itself, or the one of that name with its defaults. None means "auto"."""
    if isinstance(solver, Solver | AutoSolver):
        return solver
    name = checks.one_of(
        "solver, unless a solver object,", AUTO if solver is None else solver, NAMES
    )
    return AutoSolver() if name == AUTO else SOLVERS[name]()


def takes(solver: AnySolver, settings: dict[str, Any]) -> bool:
    """Whether it has these settings, and allows their values."""
    try:
        copy.copy(solver).set_params(**settings).check()
    except ValueError:
        return False
    return True


def implied_by(settings: Collection[str]) -> type[AnySolver | AutoSolver]:
    """The solver that someone means who gives these settings and names none.

    A setting of ours is not taken for that of a baseline with the same name.
    """
    for kinds in ((AutoSolver,), (Newton, BatchNewton, KFAC), (SGD, Adam)):
        found = [kind for kind in kinds if set(settings) <= set(kind().get_params())]
        if len(found) == 1:
            return found[0]
        if found:
            names = " and ".join(kind.name for kind in found)
            raise ValueError(f"{names} both have {', '.join(settings)}; name the solver")
    raise ValueError(f"no solver has {' together with '.join(settings)}")


def with_settings(solver: object, settings: dict[str, Any]) -> AnySolver | AutoSolver:
    """A changed copy. Under "auto", a setting that only one solver has chooses that solver."""
    found = copy.copy(resolve(solver))
    if isinstance(found, AutoSolver):
        settings = found.given | settings
        found = implied_by(settings)()
    return found.set_params(**settings)
