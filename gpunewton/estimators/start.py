"""The network and weights that a run starts from: fresh, pretrained, or those of an earlier run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import solvers
from ..data.reading import Geometry, Reading
from ..data.sources import KnownWhite
from ..data.tasks import Task
from ..data.torch_data import TorchImages
from ..io.migrations import migrated_source
from ..io.model import Model
from ..io.record import Options
from ..nn.layers import Activation, BatchNorm, Dense, LayerNorm, Scale
from ..nn.network import Network, image_shape
from ..nn.nodes import Shape
from ..support.arrays import Array
from . import pretrained
from .coding import Coding
from .intake import Intake
from .pretrained import Pretrained

_ON_ROWS = Dense | Activation | BatchNorm | LayerNorm | Scale


def _refuse_fixed_values(net: Network) -> None:
    """A network holds no values, and only a norm's statistics have a neutral start."""
    for node in (node for node in net.weighted if node.names):
        for role, use in node.uses.items():
            is_statistic = role in ("mean", "variance") and "variance" in node.uses
            if not (is_statistic or net.layout.place_of(use).parameter.trains):
                raise ValueError(
                    "network= trains from fresh weights, and has no values for what is frozen or "
                    f"constant, such as {use.parameter.name}; give the module as pretrained="
                )


def _with_head(network: object, shape: Shape, coding: Coding) -> Network:
    if pretrained.is_module(network):
        raise ValueError("network= takes no PyTorch module; give it as pretrained=")
    layers = network.layers if isinstance(network, Network) else network
    if not isinstance(layers, list | tuple):
        raise ValueError(f"network must be a preset's name or a list of layers, not {layers!r}")
    outputs = len(coding.classes)
    allowed = (1, 2) if (coding.task, outputs) == (Task.CLASSIFY, 2) else (outputs,)
    if not layers or not isinstance(layers[-1], Dense):
        layers = [*layers, Dense(outputs)]
    elif layers[-1].units not in allowed:
        raise ValueError(
            f"the network ends in {layers[-1].units} units, but y has {outputs} classes or "
            f"targets; end it with Dense({outputs})"
        )
    if isinstance(network, Network):
        ending = None if coding.task == Task.REGRESS else network.ending
        net = Network(shape, layers, network.given, ending)
    else:
        net = Network(shape, layers)
    _refuse_fixed_values(net)
    return net


def _are_features(options: Options, X: Array) -> bool:
    """Rows that no argument gives a shape to are, unless they are bytes, which are far more likely
    to be pixels."""
    if options.network != "cnn3" or options.pretrained is not None:
        return False
    if options.input_shape is not None or isinstance(X, KnownWhite):
        return False
    has_rows = X.has_rows if isinstance(X, TorchImages) else X.ndim == 2
    return has_rows and X.dtype != np.uint8


def _has_names(net: Network) -> bool:
    return any(node.names for node in net.weighted)


@dataclass(frozen=True)
class Start:
    options: Options
    earlier: Model | None = None  # whose network and weights it takes
    pretrained: Pretrained | None = None
    takes_features: bool = False

    @classmethod
    def of(cls, options: Options, X: Array, earlier: Model | None, resumed: Model | None) -> Start:
        """`earlier` is the model that a warm start goes on from.

        A checkpoint has all its weights, so it goes on alone where its pretrained network cannot
        be had again: where `pretrained` is the checkpoint's own words for it, such as "a ResNet
        module", or where an earlier release folded its norms and so kept no names.
        """
        if earlier:
            return cls(options, earlier, takes_features=earlier.record.takes_features)
        source = pretrained.described(options.pretrained)
        if source is None:
            return cls(options, takes_features=_are_features(options, X))
        began_with = resumed and resumed.record.options.pretrained
        if source.startswith("a ") and options.pretrained == began_with:
            return cls(options, resumed)
        found = pretrained.of(options)
        is_same = began_with in (source, migrated_source(source))
        is_folded = resumed is not None and not _has_names(resumed.network)
        if is_same and is_folded and found and _has_names(found.network):
            return cls(options, resumed)
        return cls(options, None, found)

    @property
    def origin(self) -> str | None:
        if self.earlier:
            return self.earlier.record.origin
        return self.pretrained.origin if self.pretrained else None

    @property
    def is_imported(self) -> bool:
        """From a module as it was, whose output layer the run keeps."""
        return self.earlier is not None and self.earlier.record.is_imported

    def loss(self, resumed: Model | None = None) -> str:
        """By the name that a user gives it."""
        if self.options.loss is not None:
            return self.options.loss
        if before := resumed or self.earlier:
            return "squared" if before.loss == "squared" else "cross_entropy"
        if self.options.pretrained is not None or self.takes_features:
            return "cross_entropy"
        return solvers.resolve(self.options.solver).default_loss

    def intake(
        self, shape: Shape | None, read_with: Reading, resumed: Model | None, dtype: np.dtype
    ) -> Intake:
        """For the training images. Those that were resized already set the way for later ones."""
        if resumed:
            reading = read_with.with_photos_as_in(resumed.reading)
            return Intake(shape, reading, resumed.preprocessing, dtype)
        if self.earlier:
            reading = read_with.with_photos_as_in(self.earlier.reading)
            reading = reading.with_geometry(read_with.geometry or reading.geometry)
            reading = reading.knowing(read_with.known_ranges)
            return Intake(shape, reading, self.earlier.preprocessing, dtype)
        if self.pretrained:
            own = Geometry(interpolation=self.pretrained.interpolation)
            reading = read_with.with_geometry(read_with.geometry or own)
            return Intake(shape, reading, self.pretrained.preprocessing, dtype, measures_range=True)
        return Intake(shape, read_with, None, dtype)

    def expected_shape(self, X: Array) -> Shape | None:
        if self.earlier:
            return self.earlier.network.input_shape
        if self.options.input_shape is not None:
            return image_shape("input_shape", self.options.input_shape)
        if self.pretrained:
            return self.pretrained.network.input_shape
        network = [] if self.takes_features else self.options.network
        if isinstance(network, Network):
            return network.input_shape
        is_list = isinstance(network, list | tuple)
        takes_rows = is_list and all(isinstance(layer, _ON_ROWS) for layer in network)
        return (1, 1, X.shape[1]) if takes_rows and X.ndim == 2 else None

    def network(self, shape: Shape, coding: Coding) -> Network:
        if self.earlier:
            return self.earlier.network
        if self.pretrained:
            return self.pretrained.under_new_head(shape, len(coding.classes), coding.task)
        network = [] if self.takes_features else self.options.network
        if isinstance(network, str):
            return Network.preset(network, shape, len(coding.classes))
        return _with_head(network, shape, coding)

    def theta(self, net: Network, seed: int, dtype: np.dtype) -> np.ndarray:
        if self.earlier:
            return self.earlier.theta.astype(dtype)
        if not self.pretrained:
            return net.draw_weights(seed, dtype)
        return self.pretrained.theta_under_new_head(net, dtype)
