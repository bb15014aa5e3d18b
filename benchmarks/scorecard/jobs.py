"""The jobs: which model is trained on which images, for what, and what is amiss with them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Source = Literal["clothes", "digits", "photos"]
Flaw = Literal["clean", "copies", "resaved", "rare", "weights", "outlier"]
# "pretrained" tunes the layers that it would by default, and "head" only the output layer.
Kind = Literal["features", "scratch", "pretrained", "head"]
# "own" is the source's own classes, and "tags" is several labels an image.
Task = Literal["2", "10", "50", "400", "own", "zeros-ones", "tags", "angle", "angle-shift"]


@dataclass(frozen=True)
class Job:
    kind: Kind
    source: Source
    task: Task
    images: int  # different ones; their copies come on top
    flaw: Flaw = "clean"
    solver: str | None = None
    is_balanced: bool = False  # by class weights
    only: tuple[str, ...] = ()  # the tools, where the job is there for those alone

    @property
    def name(self) -> str:
        parts = [self.kind, self.source, self.task, str(self.images), self.flaw]
        if self.solver:
            parts.append(self.solver)
        if self.is_balanced:
            parts.append("balanced")
        return "/".join(parts)

    @property
    def is_regression(self) -> bool:
        return self.task in ("angle", "angle-shift")

    @property
    def is_pretrained(self) -> bool:
        return self.kind in ("pretrained", "head")

    @property
    def enlarged_to(self) -> tuple[int, int] | None:
        """The size at which a pretrained network sees images that are no photos."""
        return (64, 64) if self.is_pretrained and self.source != "photos" else None

    @property
    def trains_a_head(self) -> bool:
        return self.kind in ("features", "head")

    @property
    def fresh_images(self) -> int:
        """At most. A pretrained network takes a hundred times as long over one."""
        return 1000 if self.is_pretrained else 4000


SMALL = (
    Job("features", "clothes", "10", 100, "resaved"),
    Job("features", "clothes", "2", 600, "rare", is_balanced=True),
    Job("features", "clothes", "angle-shift", 100),
    Job("features", "clothes", "2", 100, "weights"),
    Job("scratch", "clothes", "10", 100),
)

JOBS = (
    *SMALL,
    Job("features", "digits", "10", 100),
    Job("features", "clothes", "10", 600, "copies"),
    Job("features", "digits", "10", 600, "weights"),
    Job("features", "clothes", "10", 600, "outlier"),
    Job("features", "digits", "2", 6000, "rare"),
    Job("features", "clothes", "50", 600),
    Job("features", "digits", "400", 6000),
    Job("features", "clothes", "tags", 600),
    Job("features", "digits", "angle", 600, "outlier"),
    Job("features", "digits", "angle-shift", 600, "weights"),
    Job("features", "digits", "angle", 6000),
    Job("scratch", "digits", "2", 100, "copies"),
    Job("scratch", "clothes", "10", 600),
    Job("scratch", "digits", "10", 600, "resaved"),
    Job("scratch", "clothes", "10", 600, "weights"),
    Job("scratch", "digits", "10", 6000, "outlier"),
    Job("scratch", "clothes", "2", 600, "rare", is_balanced=True),
    Job("scratch", "digits", "50", 600),
    Job("scratch", "digits", "400", 6000),
    Job("scratch", "digits", "tags", 600),
    Job("scratch", "digits", "angle", 100, "copies"),
    Job("scratch", "digits", "angle-shift", 600),
    Job("scratch", "digits", "zeros-ones", 600, only=("duplicates",)),
    *(
        Job("scratch", "clothes", "10", 600, solver=solver, only=("probabilities",))
        for solver in ("newton", "batch-newton", "kfac", "sgd", "adam")
    ),
    Job("pretrained", "photos", "own", 100, "resaved"),
    Job("pretrained", "photos", "own", 600),
    Job("head", "photos", "own", 100),
    Job("head", "digits", "50", 600),
    Job("head", "digits", "angle", 100),
)
