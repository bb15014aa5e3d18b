"""The forward pass in ONNX Runtime, with all its optimisations of the graph."""

from __future__ import annotations

import numpy as np
import onnxruntime

import gpunewton as gn
from gpunewton.data.preprocessing import Preprocessing
from gpunewton.interop.onnx_export import to_onnx
from gpunewton.io.model import Model
from gpunewton.support import machine

from ..timing import Job


def jobs(net: gn.Network, theta: np.ndarray, X: np.ndarray, batch_size: int) -> dict[str, Job]:
    model = Model(net, theta, np.arange(net.classes), Preprocessing(), "squared", [], "")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = machine.thread_count(1)
    # Its threads would otherwise spin on, while the next side is timed.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(to_onnx(model), options, ["CPUExecutionProvider"])
    batches = [X[start : start + batch_size] for start in range(0, len(X), batch_size)]
    (theirs,) = session.run(None, {"images": X[:2]})
    ours = gn.Objective(net, X[:2], [0, 1], backend="numpy").outputs(theta)
    np.testing.assert_allclose(theirs, ours, atol=1e-3 * np.abs(ours).max())
    return {"loss": lambda: [session.run(None, {"images": batch}) for batch in batches]}
