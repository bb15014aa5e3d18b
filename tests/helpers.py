import functools
import importlib
import importlib.metadata
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import gpunewton as gn
from gpunewton.backends.cuda import gpu_present
from gpunewton.backends.fusing import fuse
from gpunewton.estimators import pretrained
from gpunewton.support.arrays import to_host

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
EMULATED = ("-m", "tests.gpu.run")
TOLERANCE = {"float32": 1e-4, "float64": 1e-9}

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Most tests share this network, as each new shape must be compiled. Its first layer keeps an
# explicit Jacobian; SMALL_RESIDUAL has layers that keep a pooled one.
SHAPE = (8, 8, 1)
LAYERS = [gn.Conv(4, 3, pool=2), gn.Conv(5, 3, pool=2), gn.Dense(3)]
NET = gn.Network(SHAPE, LAYERS)
SMALL_RESIDUAL = gn.Network(
    SHAPE,
    [
        gn.Conv(4, 3),
        gn.MaxPool(3, 2, 1),
        gn.Residual(
            [gn.Conv(4, 3, 2, 1), gn.Conv(6, 3, relu=False)], [gn.Conv(6, 1, 2, 0, relu=False)]
        ),
        gn.GlobalAvgPool(),
        gn.Dense(3),
    ],
)
CONFIG = """L = 3; LC = 2; LF = 1;
ht_input = 8; wd_input = 8;
ch_input = [1,4,5];  % the input's channels, then filters
wd_pad_added = [1,1];
wd_filter = [3,3];
strides = [1,1];
wd_subimage_pool = [2,2];
full_neurons = [3];
"""


def bars(count=60, seed=0):
    """8-bit images of a horizontal, vertical or diagonal bar in noise, and their classes."""
    rng = np.random.default_rng(seed)
    X, y = rng.integers(0, 90, (count, 8, 8), dtype=np.uint8), np.arange(count) % 3
    for image, kind, at in zip(X, y, rng.integers(1, 7, count), strict=True):
        image[[(at, slice(None)), (slice(None), at), np.diag_indices(8)][kind]] += 160
    return X, y


def problem(backend="numpy", dtype="float64", count=12, **settings):
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((count, *SHAPE)), np.arange(count) % 3
    defaults = {"loss": "squared", "C": 1.0}
    return gn.Objective(NET, X, y, backend=backend, dtype=dtype, **defaults | settings)


def classifier(iterations=5, **settings):
    defaults = {"solver": gn.Newton(iterations, 0.5, 10), "C": 1.0, "backend": "cpu"}
    defaults["preprocess"] = "paper"
    return gn.Classifier(LAYERS, **defaults | settings)


def assert_close(found, expected, tolerance):
    """Relative to the largest expected value. NaN fails."""
    found, expected = to_host(found), to_host(expected)
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def with_weights(net):
    """The nodes that run with weights, which know their places in θ."""
    return [origin.node for origin in fuse(net).origins]


def on_gpu():
    """Python's arguments that run a program on the real GPU, or else on the emulated one."""
    return () if gpu_present() else EMULATED


def optional(name):
    if os.environ.get("GPUNEWTON_REQUIRE_EXTRAS"):
        return importlib.import_module(name)
    return pytest.importorskip(name, exc_type=ImportError)


@functools.cache
def ready_for_torchvision():
    """PyPI's is built for CUDA, and beside a CPU build of PyTorch it fails to import for want of
    two operators, which nothing here calls."""
    torch = optional("torch")
    if torch.version.cuda is None and importlib.util.find_spec("torchvision"):
        is_cpu_build = importlib.metadata.version("torchvision").endswith("+cpu")
        for operator in ("nms", "qnms") * (sys.platform == "linux" and not is_cpu_build):
            schema = "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor"
            if not hasattr(torch.ops.torchvision, operator):
                torch.library.define(f"torchvision::{operator}", schema)


def with_torchvision(name):
    ready_for_torchvision()
    return optional(name)


def from_the_hub(name):
    try:
        return pretrained.fetch(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")


def interrupt_after(iterations):
    """A callback for `fit`."""

    def callback(result):
        if len(result.history) == iterations:
            raise KeyboardInterrupt

    return callback


def python(*arguments, check=True, launcher=(), **environment):
    done = subprocess.run(
        [*map(str, launcher), sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=550,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def sanitized():
    """The environment in which Python can load libraries built with AddressSanitizer."""
    libraries = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    options = "detect_leaks=0:detect_stack_use_after_return=0"
    # The sanitizer's dlopen ignores its caller's RUNPATH, by which NVRTC finds its builtins.
    folders = [str(each) for path in sys.path for each in Path(path).glob("nvidia/cuda_nvrtc/lib")]
    return {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": options,
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, [*folders, os.getenv("LD_LIBRARY_PATH")])),
    }
