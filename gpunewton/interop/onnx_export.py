"""A model as an ONNX graph, preprocessing included."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..io.model import Model
from ..io.model_file import describe_classes, to_json
from ..nn.network import Conv

_OPSET, _IR_VERSION = 17, 8  # old enough for any maintained runtime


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
    if model.preprocessing.mean is not None:
        x = node("Sub", x, node("ReduceMin", x, axes=[1, 2, 3]))
        spread = node("ReduceMax", x, axes=[1, 2, 3])
        x = node(
            "Div",
            x,
            node("Where", node("Equal", spread, constant("zero", 0)), constant("one", 1), spread),
        )
        x = node("Sub", x, constant("mean", model.preprocessing.mean.reshape(net.input_shape)))
    elif model.preprocessing.kind == "scale":
        x = node("Div", x, constant("scale", model.preprocessing.scale))
    x = node("Transpose", x, perm=[0, 3, 1, 2])
    for layer, stage, (weights, bias) in zip(
        net.layers, net.stages, net.unpack(model.theta), strict=True
    ):
        weights = weights if stage.dense else weights.transpose(0, 3, 1, 2)
        parameters = constant(f"{stage.name}.weight", weights), constant(f"{stage.name}.bias", bias)
        if isinstance(layer, Conv):
            after = layer.size // 2 if layer.padding == "same" else stage.pad
            x = node(
                "Conv",
                x,
                *parameters,
                strides=[stage.stride] * 2,
                pads=[stage.pad] * 2 + [after] * 2,
            )
        else:
            if stage.index == 0 or not net.stages[stage.index - 1].dense:
                x = node("Flatten", node("Transpose", x, perm=[0, 2, 3, 1]))
            x = node("Gemm", x, *parameters, transB=1)
        if stage.relu:
            x = node("Relu", x)
        if stage.pool > 1:
            x = node("MaxPool", x, kernel_shape=[stage.pool] * 2, strides=[stage.pool] * 2)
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
