"""The record of a run: what was asked for, what was chosen, and what came of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from ..data.splitting import Split
from ..nn.layers import Layer
from ..nn.network import Network
from ..solvers import SOLVERS, AutoSolver, Newton
from ..solvers.base import AnySolver

PRECISIONS = ("auto", "full")
_UNSTORED = {"is_stored": False}  # it is the machine's, or the model itself shows it
_BINDING = {"is_binding": True}  # a run that is resumed must have the same


@dataclass(eq=False, repr=False)
class Options:
    """The estimators' arguments, which `Classifier` describes. A field here is all that a new one
    needs to be in their signatures and in model files, and to be taken from `train`'s option of
    the same name. They are as the user gave them, and are checked where they are used."""

    network: str | Sequence[Layer] | Network = "cnn3"
    solver: AnySolver | AutoSolver | str = field(default="auto", metadata=_UNSTORED)
    _: KW_ONLY
    loss: str | None = field(default=None, metadata=_UNSTORED)
    C: float | None = None
    preprocess: str = field(default="auto", metadata=_BINDING)
    backend: str = field(default="auto", metadata=_UNSTORED)
    dtype: DTypeLike = field(default="float32", metadata=_UNSTORED)
    seed: int | None = 0
    verbose: bool | int = field(default=False, metadata=_UNSTORED)
    input_shape: Sequence[int] | None = field(default=None, metadata=_UNSTORED)
    patience: int | None = field(default=None, metadata=_BINDING)
    memory_limit: int | str | None = field(default=None, metadata=_UNSTORED)
    comm: object = field(default=None, metadata=_UNSTORED)
    pretrained: Any = None
    trainable: str | int = "auto"
    augment: Sequence[str] | None = field(default=None, metadata=_BINDING)
    warm_start: bool = False
    class_weight: str | dict[Any, float] | None = None
    precision: str = "auto"
    recall: dict[Any, float] | None = None
    views: int = 1


STORED = tuple(each.name for each in fields(Options) if each.metadata != _UNSTORED)
BINDING = tuple(each.name for each in fields(Options) if each.metadata == _BINDING)


class Recipe(NamedTuple):
    """What the options left open, as it was chosen. A run that is resumed must have the same."""

    solver: AnySolver = Newton()
    C: float | None = Newton.default_C  # None until trials have chosen it
    smoothing: float = 0.0  # of the labels
    frozen_layers: int = 0
    precision: str = "full"
    set_aside: int = 0  # about so many training images, to judge the model by
    seed: int = 0
    trials: int = 0  # runs at most that each leave a fold out, and are judged in its place


class Digests(NamedTuple):
    """Of what a run was given, and a model does not hold. What it was not given is None."""

    data: str
    validation_data: str | None
    image_weights: str | None
    starting_weights: str | None


class Labelling(NamedTuple):
    """How the command `train` got its labels. Each digest is of the whole set, in any order."""

    has_table: bool  # that `--labels` named
    files: str  # of their names and contents, also of those that the table left out
    labels: str  # of the images' names with their labels


class Recall(NamedTuple):
    """Of one class or label, with its 95% interval."""

    number: int
    share: float
    low: float
    high: float
    images: int  # of that class
    false_alarms: float  # the share of the other images that are taken for it
    false_alarms_low: float = 0.0
    false_alarms_high: float = 1.0


class HeldOut(NamedTuple):
    """The accuracy or R² on images that were not trained on, with its 95% interval."""

    how: str  # "validation", "set aside" or "cross-validation"
    score: float
    low: float | None  # None where the images are too few to bound R²
    high: float
    images: int
    error_bounds: tuple[float, ...] | None = None  # of each real target, for 95% of its errors
    recalls: tuple[Recall, ...] = ()  # those that were asked for


@dataclass(frozen=True)
class Record:
    options: Options = field(default_factory=Options)  # those that are stored, with no path
    recipe: Recipe = field(default_factory=Recipe)
    takes_features: bool = False
    temperature: float = 1.0  # outputs that are divided by it give calibrated probabilities
    start_score: float | None = None  # of a warm start's first weights, on the validation set
    split: Split | None = None  # of the images that it was given, into those trained on and not
    trained_images: int | None = None  # with a weight, if the file is of version 4 or later
    held_out: HeldOut | None = None
    shifts: tuple[float, ...] | None = None  # of each class's calibrated output, when it decides
    warm_start_state: dict[str, float] = field(default_factory=dict)  # the solver's, to go on with
    origin: str | None = None  # the pretrained network's name on the hub, with its commit
    labelling: Labelling | None = None
    is_imported: bool = False  # it began as a PyTorch module, output layer and all
    kept_share: float | None = None  # of the run's change in the weights, if trials chose one


def describe_record(record: Record) -> dict[str, Any]:
    """As JSON has it, whose own keys can only be text."""
    options = {name: getattr(record.options, name) for name in STORED}
    for name, value in options.items():
        if isinstance(value, dict):
            options[name] = {"pairs": list(value.items())}
    solver = record.recipe.solver
    recipe = record.recipe._asdict() | {"solver": {"name": solver.name, **solver.get_params()}}
    described = {"options": options, "recipe": recipe}
    for name in "split", "held_out", "labelling":
        if part := getattr(record, name):
            described[name] = part._asdict()
    return vars(record) | described


def build_record(description: dict[str, Any]) -> Record:
    options = dict(description["options"])
    for name, value in options.items():
        if isinstance(value, dict):
            options[name] = dict(value["pairs"])
    settings = dict(description["recipe"]["solver"])
    solver = SOLVERS[settings.pop("name")](**settings)
    recipe = Recipe(**description["recipe"] | {"solver": solver})
    built: dict[str, Any] = {"options": Options(**options), "recipe": recipe}
    if split := description.get("split"):
        built["split"] = Split(**split | {"kept_classes": tuple(split["kept_classes"])})
    if held_out := description.get("held_out"):
        recalls = tuple(Recall(*each) for each in held_out.get("recalls", ()))
        built["held_out"] = HeldOut(**held_out | {"recalls": recalls})
    if labelling := description.get("labelling"):
        built["labelling"] = Labelling(**labelling)
    return Record(**description | built)
