"""How a user's targets become the engine's, and how outputs become answers and scores."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..data import labels
from ..data.tasks import Task, check_rows, task_of
from ..engine.ranks import Ranks
from ..engine.targets import loss_name, of_class_numbers, rows_for
from ..io.model import Model
from ..nn.losses import Targets, sigmoid, softmax
from ..nn.network import Network
from ..support import checks
from ..support.arrays import as_real_array, to_host

_WILD_SHARE = 0.75  # of a target's variance, in one image
_FEWEST_TO_TELL_WILD = 30


def check_weights(sample_weight: object, images: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = to_host(as_real_array("sample_weight", sample_weight)).astype(np.float64)
    if weights.shape not in ((), (images,)):
        raise ValueError(f"there are {images} images, but sample_weight has shape {weights.shape}")
    if not ((weights >= 0) & (weights < np.inf)).all():
        raise ValueError("sample_weight must be finite, and not negative")
    return np.broadcast_to(weights, images)


def r_squared(error: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Of each output, from sums of squares. Constant targets go as in scikit-learn."""
    with np.errstate(all="ignore"):
        return np.where(spread > 0, 1 - error / spread, error == 0)


def _warn_of_a_wild_target(
    rows: np.ndarray, weights: np.ndarray, mean: np.ndarray, squares: np.ndarray, ranks: Ranks
) -> None:
    """`squares` are each target's weighted sum of them about its mean, over all ranks."""
    first = ranks.before(len(rows))
    are_enough = ranks.total(np.count_nonzero(weights)) >= _FEWEST_TO_TELL_WILD
    is_wild = weights[:, None] * (rows - mean) ** 2 > _WILD_SHARE * squares
    for image, target in np.argwhere(is_wild & are_enough & (squares > 0))[:1]:
        warnings.warn(
            f"image {first + image}, counted from 0, has the target {rows[image, target]:g}, which "
            "outweighs all the others together and will spoil the fit; mend it or leave it out",
            stacklevel=2,
        )


@dataclass(frozen=True, eq=False)
class Coding:
    """The targets show its first four fields, which are as in a `Model`."""

    task: Task
    classes: np.ndarray
    units: np.ndarray | None = None
    has_flat_targets: bool = False
    outputs: int = 0  # of the network: one for each of `classes`, or one for both of two
    loss: str = "squared"
    temperature: float = 1.0
    shifts: tuple[float, ...] | None = None
    takes_numbers: bool = (
        False  # of the outputs, for classes that are text, as PyTorch's labels are
    )

    @classmethod
    def of(cls, model: Model) -> Coding:
        shown = model.task, model.classes, model.target_units, model.has_flat_targets
        record = model.record
        recorded = record.temperature, record.shifts, record.is_imported
        return cls(*shown, model.network.classes, model.loss, *recorded)

    @classmethod
    def to_classify(
        cls, y: object, images: int, ranks: Ranks, weights: np.ndarray | None
    ) -> Coding:
        with ranks.together():
            has_marks = y is not None and task_of(y) == Task.MULTILABEL
            has_marks = has_marks and len(check_rows("y", y)) == images  # else a row of labels
        if any(ranks.gather(has_marks)):
            with ranks.together():
                count = check_rows("y", y, images).shape[-1]
            return cls(Task.MULTILABEL, np.arange(ranks.agree("the number of labels", count)))
        with ranks.together():
            given = labels.check_labels("y", y, images)
        return cls(Task.CLASSIFY, labels.find_classes(ranks.gather(given)))

    @classmethod
    def to_regress(cls, y: object, images: int, ranks: Ranks, weights: np.ndarray | None) -> Coding:
        """Targets are trained on in units of their spread, so that the solvers' defaults fit."""
        with ranks.together():
            values = check_rows("y", y, images).astype(np.float64)
        is_flat = ranks.agree("the number of targets", values.shape[1:]) == ()
        rows = values[:, None] if is_flat else values
        weights = np.ones(images) if weights is None else weights
        if not (total := ranks.total(weights.sum())):
            raise ValueError("X holds no images")
        mean = ranks.total(weights @ rows) / total
        spread = np.sqrt(ranks.total(weights @ (rows - mean) ** 2) / total)
        _warn_of_a_wild_target(rows, weights, mean, total * spread**2, ranks)
        units = np.array([mean, np.where(spread > 1e-12 * np.abs(mean), spread, 1)])
        return cls(Task.REGRESS, np.arange(len(mean)), units, is_flat)

    def for_network(self, net: Network, loss: str) -> Coding:
        units = self.units
        if units is not None and "bias" not in net.nodes[-1].uses:  # which would hold the zero
            if (np.abs(units[0]) > units[1]).any():
                warnings.warn(
                    "the module's last Linear layer has no bias, so it fits targets that lie far "
                    "from zero badly; give it a bias, or take the mean off the targets",
                    stacklevel=2,
                )
            units = np.array([np.zeros(net.classes), np.hypot(*units)])
        name = loss_name(loss, self.task, net.classes)
        return replace(self, units=units, outputs=net.classes, loss=name)

    def encode(self, name: str, y: object, images: int) -> np.ndarray:
        """Class numbers, with -1 for a label that is no class; or a row an image, which
        for several labels is of bytes."""
        if self.task == Task.CLASSIFY:
            given, known = labels.check_labels(name, y, images), self.classes
            if (
                self.takes_numbers
                and isinstance(known[0], str | bytes)
                and given.dtype.kind in "buif"
            ):
                known = np.arange(len(known))
            return labels.class_numbers(name, given, known)
        rows = rows_for(name, check_rows(name, y, images), len(self.classes), self.task)
        if self.units is None:
            return rows.astype(np.uint8, copy=False)
        return (rows.astype(np.float64) - self.units[0]) / self.units[1]

    def unknown(self, name: str, y: object, encoded: np.ndarray) -> np.ndarray:
        """The labels of the images that `encode` found no class for."""
        if self.task != Task.CLASSIFY or not (encoded < 0).any():
            return np.empty(0)
        return labels.check_labels(name, y, len(encoded))[encoded < 0]

    def targets(
        self, encoded: np.ndarray, weights: np.ndarray | None, smoothing: float = 0.0
    ) -> Targets:
        values = of_class_numbers(encoded, self.outputs) if encoded.ndim == 1 else encoded
        return Targets(values, weights, smoothing)

    def drawn_anew(self, y: np.ndarray) -> np.ndarray:
        """The engine's values, for the targets that a data set gives in a later epoch."""
        encoded = self.encode("y", y, len(y))
        if self.task == Task.CLASSIFY and (encoded < 0).any():
            raise ValueError(
                f"the data set now gives the label {y[encoded.argmin()]}, which it did not at first"
            )
        return self.targets(encoded, None).values

    def class_weights(
        self, class_weight: object, numbers: np.ndarray, weights: np.ndarray | None, ranks: Ranks
    ) -> np.ndarray | None:
        """One for each class. "balanced" gives all classes the same weight in all."""
        if class_weight is None:
            return None
        if self.task != Task.CLASSIFY:
            raise ValueError("class_weight needs one class an image; pass sample_weight instead")
        if not isinstance(class_weight, dict):
            checks.one_of("class_weight, unless a dict,", class_weight, ["balanced"])
            totals = ranks.total(np.bincount(numbers, weights, len(self.classes)))
            mean = totals.sum() / np.count_nonzero(totals)
            return np.asarray(mean / np.where(totals > 0, totals, mean))
        known = self.classes.tolist()
        unknown = [key for key in class_weight if key not in known]
        if unknown and set(known) - set(class_weight):
            raise ValueError(
                f"class_weight has {unknown[0]!r}, which is none of the classes {known[:20]}"
            )
        given = {f"class_weight[{label!r}]": class_weight.get(label, 1) for label in known}
        return np.array([checks.number(name, own, "[0, inf)") for name, own in given.items()])

    def by_class(self, outputs: np.ndarray) -> np.ndarray:
        """With a column for each of `classes`, where one output stood for two."""
        if outputs.shape[1] == len(self.classes):
            return outputs
        first = 1 - outputs if self.loss == "squared" else np.zeros_like(outputs)
        return np.hstack([first, outputs])

    def probabilities(self, outputs: np.ndarray) -> np.ndarray:
        """From outputs that cross-entropy has trained."""
        outputs = self.by_class(outputs) / self.temperature
        return softmax(outputs) if self.task == Task.CLASSIFY else sigmoid(outputs)

    def scores(self, outputs: np.ndarray) -> np.ndarray:
        """The probabilities, or the outputs of a model that has none."""
        return self.by_class(outputs) if self.loss == "squared" else self.probabilities(outputs)

    def margins(self, outputs: np.ndarray) -> np.ndarray:
        """What a classifier decides by: its calibrated outputs, each with its class's shift."""
        margins = self.by_class(outputs) / self.temperature
        return margins + np.array(self.shifts, margins.dtype) if self.shifts else margins

    def decide(self, outputs: np.ndarray) -> np.ndarray:
        """As `encode` gives targets."""
        if self.task == Task.REGRESS:
            return outputs
        margins = self.margins(outputs)
        if self.task == Task.CLASSIFY:
            return np.asarray(margins.argmax(axis=1))
        return (margins > (0.5 if self.loss == "squared" else 0)).astype(np.int64)

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        """The reverse of `encode`."""
        if self.units is None:
            return self.classes[encoded] if self.task == Task.CLASSIFY else encoded
        values = encoded * self.units[1] + self.units[0]
        return values[:, 0] if self.has_flat_targets else values

    def score(
        self, decided: np.ndarray, encoded: np.ndarray, weights: np.ndarray | None, ranks: Ranks
    ) -> float:
        """The share of the images that are wholly right, or the mean R² of the outputs."""
        weights = np.ones(len(encoded)) if weights is None else weights
        if not (total := ranks.total(weights.sum())):
            raise ValueError("X holds no images, or none with a weight")
        if self.task != Task.REGRESS:
            right = decided == encoded
            right = right if right.ndim == 1 else right.all(axis=1)
            return float(ranks.total(weights @ right) / total)
        mean = ranks.total(weights @ encoded) / total
        error, spread = (ranks.total(weights @ (encoded - other) ** 2) for other in (decided, mean))
        return float(r_squared(error, spread).mean())
