"""A picture of a run."""

from __future__ import annotations

import io
from pathlib import Path

from ..io.atomic import check_writable, write_atomically
from ..solvers.base import Iteration
from .options import UsageError


def _format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"


def check(path: Path) -> None:
    """Before training, so that no run ends without its plot."""
    if _format(path) not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise UsageError(f"--plot {path} must end in .png, .svg, .pdf or .jpg")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise OSError("--plot needs Matplotlib: pip install matplotlib") from None
    check_writable(path)


def save(path: Path, history: list[Iteration], training_accuracy: dict[int, float]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    def series(field: str) -> dict[int, float]:
        return {r.iteration: getattr(r, field) for r in history if getattr(r, field) is not None}

    panels = {
        "objective": {"": series("value")},
        "accuracy": {"training": training_accuracy, "validation": series("validation_accuracy")},
        "damping": {"": series("damping")},
        "CG steps": {"": series("cg_iterations")},
    }
    figure = Figure(figsize=(9, 6), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(2, 2, sharex=True).flat, panels.items(), strict=True
    ):
        for label, points in curves.items():
            if points:
                axes.plot(list(points), list(points.values()), marker=".", label=label)
        if title in ("objective", "damping") and min(curves[""].values(), default=0) > 0:
            axes.set_yscale("log")
        if title == "accuracy" and any(curves.values()):
            axes.legend()
        axes.set_title(title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    figure.supxlabel("iteration")
    picture = io.BytesIO()
    figure.savefig(picture, format=_format(path))
    write_atomically(path, picture.getvalue())
