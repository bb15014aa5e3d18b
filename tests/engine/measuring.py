"""Derivatives by finite differences, and memory by tracemalloc."""

import re
import tracemalloc

import numpy as np
import pytest

from gpunewton.support import checks


def differences(function, theta, step=1e-6):
    moves = step * np.eye(len(theta))
    return np.stack(
        [(function(theta + m) - function(theta - m)) / (2 * step) for m in moves], axis=-1
    )


def generic_point(net):
    return net.init() + 0.1 * np.random.default_rng(0).standard_normal(net.size)


def peak_of(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def least_limit(job):
    with pytest.raises(MemoryError, match="which need") as refusal:
        job("1kB")
    return checks.byte_count("", re.search(r"which need ([^;]*)", str(refusal.value))[1])
