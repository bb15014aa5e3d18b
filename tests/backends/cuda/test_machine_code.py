"""What NVRTC's own code computes."""

import ctypes

import numpy as np

import gpunewton as gn
from tests.gpu import compiler, nvrtc, ptx
from tests.helpers import NET, SMALL_RESIDUAL, problem

THETA, V = NET.init(0), NET.init(1)


def in_place_of_each_launch(machine, run):
    def observe(name, work):
        if isinstance(work, compiler.Launch) and compiler.calling.arguments is not None:
            machine.finish_all()
            run(name, work)
            work.run = lambda _: None

    machine.observer = observe


def test_the_ptx_computes_what_the_emulator_does(tuned_machine):
    """So NVRTC's own code is checked too, and not only that of g++."""
    f = problem("cuda", "float32", count=3)
    checked = set()

    def check(name, work):
        raw = compiler.calling.kernel
        if "node.cuh" not in raw.code:
            return work.run(0)
        program = ptx.parse(nvrtc.compile_source(raw.code, raw.options, (), 80).ptx, name)
        blocks = ptx.Blocks(program, work.shape, [value.raw for value in work.values], np.arange(1))
        blocks.run()
        work.run(0)
        for addresses, values in blocks.stores:
            stored = b"".join(ctypes.string_at(int(at), values.itemsize) for at in addresses)
            is_real = values.itemsize == 4 and not np.isin(values.view("i2"), range(-1, 4)).all()
            found, right = (
                np.frombuffer(own, "f4" if is_real else "i2") for own in (values.tobytes(), stored)
            )
            np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-5, equal_nan=False)
            checked.add(name)

    in_place_of_each_launch(tuned_machine, check)
    f.gauss_newton(THETA, jacobian="stored") @ V
    X = np.random.default_rng(0).standard_normal((2, *SMALL_RESIDUAL.input_shape))
    theta = SMALL_RESIDUAL.init(0)
    gn.Objective(SMALL_RESIDUAL, X, [0, 1], backend="cuda").gauss_newton(theta) @ theta
    assert {"tiled_forward", "gathered_respond", "sparse_respond"} <= checked
    assert {"sparse_input_gradient", "thin_weight_gradient"} <= checked
