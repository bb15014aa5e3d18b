"""A model as an ONNX graph, preprocessing included."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..io.model import Model
from ..io.model_file import describe_classes, to_json
from ..nn.nodes import IMAGES, Affine, Mixing

_OPSET, _IR_VERSION = 17, 8  # old enough for any maintained runtime


def _padding_after(node: Affine) -> list[int]:
    """As before the image, or one more where the last position needs it."""
    sides = (node.out_height, node.height), (node.out_width, node.width)
    reaches = (
        (out * node.pool - 1) * node.stride + node.size - node.pad - side for out, side in sides
    )
    return [max(node.pad, reach) for reach in reaches]


def to_onnx(model: Model) -> bytes:
    """From float32 "images", (n, height, width, channels), to "outputs", (n, classes).

    It is float32 even for a float64 model, as ONNX Runtime has no float64 convolution.
    """
    try:
        from onnx import TensorProto, helper, numpy_helper
    except ImportError:
        raise OSError("exporting needs the onnx package: pip install onnx") from None

    net, nodes, constants = model.network, list[Any](), list[Any]()

    def constant(name: str, values: Any) -> str:
        constants.append(numpy_helper.from_array(np.array(values, np.float32, order="C"), name))
        return name

    def node(operator: str, *inputs: str, **attributes: Any) -> str:
        nodes.append(helper.make_node(operator, inputs, [f"{operator}{len(nodes)}"], **attributes))
        return str(nodes[-1].output[0])

    x = "images"
    preprocessing = model.preprocessing
    if preprocessing.kind == "paper":
        x = node("Sub", x, node("ReduceMin", x, axes=[1, 2, 3]))
        spread = node("ReduceMax", x, axes=[1, 2, 3])
        is_flat = node("Equal", spread, constant("zero", 0))
        x = node("Div", x, node("Where", is_flat, constant("one", 1), spread))
    elif preprocessing.kind == "scale":
        x = node("Div", x, constant("scale", preprocessing.scale))
    for operator, name, values in (
        ("Sub", "mean", preprocessing.mean),
        ("Mul", "gain", preprocessing.gain),
    ):
        if values is not None:
            x = node(operator, x, constant(name, values.reshape(net.input_shape)))

    theta, found, flat = (
        model.theta_for_targets(),
        {IMAGES: node("Transpose", x, perm=[0, 3, 1, 2])},
        False,
    )
    for own in net.nodes:
        x, strides = found[own.source], [own.stride] * 2
        if isinstance(own, Mixing):
            window = {
                "kernel_shape": [own.size, own.window_width],
                "strides": strides,
                "pads": [own.pad] * 4,
            }
            x = (
                node("AveragePool", x, count_include_pad=1, **window)
                if own.mean
                else node("MaxPool", x, **window)
            )
        elif isinstance(own, Affine):
            weights, bias = own.split(theta)
            weights = (
                weights if own.dense else weights.reshape(own.weight_shape).transpose(0, 3, 1, 2)
            )
            parameters = constant(f"{own.name}.weight", weights), constant(f"{own.name}.bias", bias)
            if own.dense:
                x = x if flat else node("Flatten", node("Transpose", x, perm=[0, 2, 3, 1]))
                x, flat = node("Gemm", x, *parameters, transB=1), True
            else:
                x = node(
                    "Conv",
                    x,
                    *parameters,
                    strides=strides,
                    pads=[own.pad, own.pad, *_padding_after(own)],
                )
            if own.pool > 1:
                x = node("MaxPool", x, kernel_shape=[own.pool] * 2, strides=[own.pool] * 2)
        if own.addend is not None:
            x = node("Add", x, found[own.addend])
        found[own.index] = node("Relu", x) if own.relu else x
    nodes[-1].output[0] = "outputs"

    images = helper.make_tensor_value_info("images", TensorProto.FLOAT, ["n", *net.input_shape])
    outputs = helper.make_tensor_value_info("outputs", TensorProto.FLOAT, ["n", net.classes])
    exported = helper.make_model(
        helper.make_graph(nodes, "gpunewton", [images], [outputs], constants),
        producer_name="gpunewton",
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    helper.set_model_props(
        exported, {"classes": to_json(describe_classes(model.classes)["values"])}
    )
    return bytes(exported.SerializeToString())
