"""A model as an ONNX graph, resizing and preprocessing included."""

from __future__ import annotations

import numpy as np

from ..data.views import View, views_of
from ..io.model import Model
from ..io.model_file import describe_classes, to_json
from ..nn.nodes import IMAGES, Shape
from .onnx_arithmetic import DOUBLE, FLOAT, OnnxOperations, OnnxValue
from .onnx_nodes import Builder, add_node
from .photo_input import PhotoInput

_OPSET = 17  # old enough for any maintained runtime
_IR_VERSION = 8


def _notes(model: Model) -> dict[str, str]:
    """What `predict` does to files that the graph leaves to its user."""
    if (model.reading.pool or 1) > 1:
        return {"pool": f"The graph does not max-pool by {model.reading.pool}, as was done first."}
    return {}


def _preprocessed(graph: Builder, model: Model, images: str, views: list[View]) -> str:
    """Channels first."""
    preprocessing = model.preprocessing

    def planes(name: str, flat: np.ndarray) -> str:
        return graph.constant(name, flat.reshape(model.network.input_shape).transpose(2, 0, 1))

    turned = OnnxValue(graph, images).then("Transpose", perm=[0, 3, 1, 2])
    photos = PhotoInput.of(model)
    if photos.geometry or photos.trained:
        wide = photos.admitted(OnnxOperations(graph), turned.then("Cast", to=DOUBLE), "float")
        turned = wide.then("Cast", to=FLOAT)
    x = turned.name
    if len(views) > 1:
        x = _stacked(graph, x, views, model.network.input_shape)
    if preprocessing.kind == "paper":
        x = graph.apply("Sub", x, graph.apply("ReduceMin", x, axes=[1, 2, 3]))
        spread = graph.apply("ReduceMax", x, axes=[1, 2, 3])
        is_flat = graph.apply("Equal", spread, graph.constant("zero", 0))
        x = graph.apply("Div", x, graph.apply("Where", is_flat, graph.constant("one", 1), spread))
    elif preprocessing.kind == "scale":
        x = graph.apply("Div", x, graph.constant("scale", preprocessing.scale))
    if preprocessing.mean is not None:
        x = graph.apply("Sub", x, planes("mean", preprocessing.mean))
    if preprocessing.gain is not None:
        x = graph.apply("Mul", x, planes("gain", preprocessing.gain))
    return x


def _stacked(graph: Builder, images: str, views: list[View], shape: Shape) -> str:
    """One view after the other along the batch, so that the graph holds the network once."""
    parts = []
    for view in views:
        rows, columns = (graph.unnamed(places, np.int64) for places in view.places(shape))
        moved = graph.apply("Gather", images, rows, axis=2)
        parts.append(graph.apply("Gather", moved, columns, axis=3))
    return graph.apply("Concat", *parts, axis=0)


def _averaged(graph: Builder, outputs: str, views: list[View], width: int) -> str:
    by_view = graph.apply("Reshape", outputs, graph.unnamed([len(views), -1, width], np.int64))
    weighted = graph.apply("Mul", by_view, graph.unnamed([[[view.weight]] for view in views]))
    return graph.apply("ReduceSum", weighted, graph.unnamed([0], np.int64), keepdims=0)


def to_onnx(model: Model) -> bytes:
    """From float32 "images", (n, height, width, channels), to "outputs", (n, classes).

    It is float32 even for a float64 model, as ONNX Runtime has no float64 convolution.
    """
    try:
        import onnx
        from onnx import TensorProto, helper
    except ImportError:
        raise OSError("exporting needs the onnx package: pip install onnx") from None

    net = model.network
    theta = model.theta_for_targets()
    graph = Builder(onnx)
    views = views_of(model.record.options.views, net.input_shape)
    values = {IMAGES: _preprocessed(graph, model, "images", views)}
    for node in net.nodes:
        weights = net.weights_of(node, theta) if node.parameter_count else None
        values[node.index] = add_node(
            graph, node, weights, [values[source] for source in node.reads]
        )
    flat = graph.apply("Flatten", values[node.index])
    if len(views) > 1:
        _averaged(graph, flat, views, net.classes)
    graph.nodes[-1].output[0] = "outputs"

    sides = ("height", "width") if model.reading.geometry else net.input_shape[:2]
    shape = ["n", *sides, net.input_shape[2]]
    images = helper.make_tensor_value_info("images", TensorProto.FLOAT, shape)
    outputs = helper.make_tensor_value_info("outputs", TensorProto.FLOAT, ["n", net.classes])
    exported = helper.make_model(
        helper.make_graph(graph.nodes, "gpunewton", [images], [outputs], graph.constants),
        producer_name="gpunewton",
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    notes = _notes(model)
    exported.doc_string = " ".join(notes.values())
    classes = to_json(describe_classes(model.classes)["values"])
    shifts = {"shifts": to_json(model.record.shifts)} if model.record.shifts else {}
    helper.set_model_props(exported, {"classes": classes, **shifts, **notes})
    return bytes(exported.SerializeToString())
