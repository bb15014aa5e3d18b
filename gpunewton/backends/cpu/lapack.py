"""SciPy's LAPACK through the pointers that it exports for Cython. Its Python wrappers keep the GIL,
so threads would take turns."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from ...support.threads import one_blas_thread
from .library import address

_INTEGER = ctypes.POINTER(ctypes.c_int)
_ON_TRIANGLE = ctypes.CFUNCTYPE(
    None, ctypes.c_char_p, _INTEGER, ctypes.c_void_p, _INTEGER, _INTEGER
)


@cache
def _routine(name: str) -> Any:
    from scipy.linalg import cython_lapack

    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return _ON_TRIANGLE(pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule)))


def invert_lower_triangle(matrix: np.ndarray) -> bool:
    """In place, by Cholesky's factor, for a contiguous matrix. False if it has no such factor."""
    size, failure = ctypes.c_int(len(matrix)), ctypes.c_int()
    routines = [_routine({4: "s", 8: "d"}[matrix.itemsize] + name) for name in ("potrf", "potri")]
    with one_blas_thread():  # now that SciPy's own is loaded
        for routine in routines:
            routine(b"U", size, address(matrix), size, failure)  # Fortran sees the transpose
            if failure.value:
                return False
    return True
