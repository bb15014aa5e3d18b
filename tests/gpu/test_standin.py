"""The checks themselves must fail on what a real GPU would."""

import ast
from pathlib import Path

import cupy as real_cupy
import numpy as np
import pytest

from . import emulator

SOURCE = """
__global__ void rotate(float* values, int barrier) {
    __shared__ float copy[64];
    copy[threadIdx.x] = values[threadIdx.x];
    if (barrier) __syncthreads();
    values[threadIdx.x] = copy[(threadIdx.x + 1) % 64];
}
__global__ void diverge(float* values, int shuffle) {
    if (threadIdx.x >= 5) return;
    if (shuffle) values[0] = __shfl_down_sync(0xffffffffu, 1.0f, 1);
    __syncthreads();
}
"""


def kernel(name):
    return emulator.Kernel(SOURCE, (), ("rotate", "diverge"), name)


def test_a_missing_barrier_shows():
    for barrier in (1, 0):
        for order in emulator.ORDERS:
            values = np.arange(64, dtype=np.float32) + 100 * (order + 3 * barrier + 1)
            expected = np.roll(values, -1)
            kernel("rotate")((1,), (64,), (values, np.int32(barrier)), order)
            assert np.array_equal(values, expected) == bool(barrier)


@pytest.mark.parametrize(("shuffle", "message"), [(0, "same barrier"), (1, "do not take part")])
def test_divergence_is_refused(shuffle, message):
    with pytest.raises(emulator.LaunchError, match=message):
        kernel("diverge")((1,), (32,), (np.zeros(1, np.float32), np.int32(shuffle)), 0)


VALUES, ONE = np.zeros(128, np.float32), np.int32(1)


@pytest.mark.parametrize(
    ("grid", "block", "arguments"),
    [
        ((1,), (64,), (VALUES, 1)),
        ((1,), (64,), (VALUES, np.int64(1))),
        ((1,), (64,), (VALUES, np.float32(1))),
        ((1,), (64,), (VALUES, np.array(ONE))),
        ((1,), (64,), (VALUES.astype(float), ONE)),
        ((1,), (64,), (VALUES[::2], ONE)),
        ((1,), (64,), (VALUES,)),
        ((0,), (64,), (VALUES, ONE)),
        ((1, 65536), (64,), (VALUES, ONE)),
        ((1,), (64, 32), (VALUES, ONE)),
    ],
)
def test_bad_launches_are_refused(grid, block, arguments):
    with pytest.raises(emulator.LaunchError):
        kernel("rotate")(grid, block, arguments, 0)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda cupy, a: a + np.ones(2),
        lambda cupy, a: np.ones(2) * a,
        lambda cupy, a: a.__setitem__(slice(None), np.ones(2)),
        lambda cupy, a: np.asarray(a),
        lambda cupy, a: cupy.exp(np.ones(2)),
        lambda cupy, a: cupy.concatenate([a, np.ones(2)]),
        lambda cupy, a: cupy.errstate,
        lambda cupy, a: a.sum(initial=1),
        lambda cupy, a: cupy.exp(a, where=True),
        lambda cupy, a: cupy.zeros(2, like=a),
        lambda cupy, a: cupy.asarray(np.array(["text"])),
    ],
)
def test_what_cupy_refuses_is_refused(cupy, misuse):
    with pytest.raises((TypeError, AttributeError, ValueError)):
        misuse(cupy, cupy.ones(2))


def test_waits_are_counted(machine):
    import cupy

    total = cupy.ones(3).sum()
    assert machine.counts["waits"] == 0
    assert (float(total), bool(total > 4), total.get()) == (3, False, 3)
    assert machine.counts["waits"] == 3


def test_cupyx_linear_operator_takes_our_keywords():
    path = Path(real_cupy.__file__).parents[1] / "cupyx/scipy/sparse/linalg/_interface.py"
    custom = next(
        n
        for n in ast.parse(path.read_text()).body
        if getattr(n, "name", "") == "_CustomLinearOperator"
    )
    initialiser = next(n for n in custom.body if getattr(n, "name", "") == "__init__")
    assert {"shape", "matvec", "rmatvec", "dtype"} <= {
        argument.arg for argument in initialiser.args.args
    }
