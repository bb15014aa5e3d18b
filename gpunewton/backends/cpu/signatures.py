"""Every kernel of kernels/cpu, with its operands. Python passes them by these names, and the
structures by which C reads them are written from this table."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple


class Signature(NamedTuple):
    """Kernels that share their code share one. In C an operand is `job->name.operand`."""

    name: str
    operands: tuple[str, ...]
    kernels: tuple[str, ...]
    reads_jacobian: bool = False


class Sizes(NamedTuple):
    """Of a node, for the kernels that serve any shape. In C each is `job->size->name`."""

    in_pixels: int = 0
    channels: int = 0  # of the input
    pixels: int = 0
    filters: int = 0  # the channels of the output
    parameters: int = 0
    copies: int = 1  # of the sum of its weights' gradient
    relu: int = 0
    activation: int = 0  # the address of the function that it applies for the node after it


def _declare(
    name: str, operands: str, kernels: str = "", reads_jacobian: bool = False
) -> Signature:
    return Signature(
        name, tuple(operands.split()), tuple((kernels or name).split()), reads_jacobian
    )


# By the loss: the kernels of its derivative, its curvature and its root.
LOSS_KERNELS = {
    "squared": ("squared_derivative", "squared_curvature", "squared_root"),
    "cross_entropy": ("cross_entropy_derivative", "cross_entropy_curvature", "cross_entropy_root"),
    "logistic": ("logistic_derivative", "logistic_curvature", "logistic_root"),
}
SIGNATURES = (
    # The fused nodes. `extra` is the addend, or for `respond` what is to be fetched ahead.
    _declare(
        "convolve",
        "weights source pattern result extra slopes",
        "forward respond input_gradient input_jacobian",
    ),
    _declare(
        "gather",
        "gradient inputs pattern responses",
        "weight_gradient explicit_jacobian image_gradients",
    ),
    _declare("route", "choice pattern"),
    _declare("select", "pattern source result", "select_live scatter"),
    _declare("hadamard", "pattern jacobian source result", "hadamard hadamard_transpose", True),
    _declare("sample_patches", "inputs positions result"),
    _declare("sample_responses", "cotangent choice positions result"),
    # Exact curvature. `factors` are the roots of the images' weights, or for responses the choices.
    _declare("unpack_gradients", "gradients place result"),
    _declare("add_gram", "gram source factors"),
    # Any node
    _declare("add_live", "base added choice result"),
    _declare("explicit_product", "direction jacobian total", reads_jacobian=True),
    _declare("explicit_transpose", "gradient jacobian shares", reads_jacobian=True),
    _declare("add_blocks", "gradient blocks", "add_blocks add_squares"),
    # The families of node_kernels.py
    _declare("node_forward", "weights first second result saved"),
    _declare("node_tangent", "weights direction first second moved second_moved result"),
    _declare("node_transpose", "weights first second cotangent result second_result"),
    _declare("node_blocks", "first second cotangent result"),
    _declare("node_second", "weights direction first second cotangent moved result second_result"),
    # Those of norm_kernels.py
    _declare("norm_moments", "first result"),
    _declare("norm_forward", "weights first moments result saved slopes"),
    _declare("norm_blocks", "first saved slopes change result"),
    _declare("norm_tangent", "weights direction first saved slopes change blocks result"),
    _declare("norm_transpose", "weights first saved slopes change blocks result"),
    # A network's ends
    _declare("stretch_bytes", "pixels mean result"),
    _declare("normalise_bytes", "pixels scale mean gain result"),
    _declare("augment", "images shape jitter result"),
    _declare("loss", "outputs others weights result", " ".join(chain(*LOSS_KERNELS.values()))),
    # The rest
    _declare("products", "list left right result"),
    _declare("peak", "result values", "peak_arithmetic peak_memory"),
)
BY_KERNEL = {kernel: each for each in SIGNATURES for kernel in each.kernels}
MAX_OPERANDS = max(len(each.operands) for each in SIGNATURES)


def c_declarations() -> str:
    """What call.h is compiled after."""
    members = (
        f"struct {{ void {', '.join(f'*{operand}' for operand in each.operands)}; }} {each.name};"
        for each in SIGNATURES
    )
    macros = {"MAX_OPERANDS": MAX_OPERANDS, "NAMED_OPERANDS": " ".join(members)}
    macros["NAMED_SIZES"] = ", ".join(Sizes._fields)
    return "".join(f"#define {name} {text}\n" for name, text in macros.items())
